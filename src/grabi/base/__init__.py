"""Errors, notices and text for people. This room needs only light libraries."""
