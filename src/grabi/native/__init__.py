"""Support for compiled code: numba, the thread pool and array primitives."""
