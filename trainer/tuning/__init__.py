"""Searching for the options that suit a log, on its validation edges."""
