"""The readable back end: plain tensor operations, for any device and precision."""
