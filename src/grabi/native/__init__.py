"""What compiled code stands on: numba, the thread pool and array helpers."""
