"""Train each candidate on the rows before each of several windows, and test it on that window."""
