"""Paths, folders under a manifest, and writing results without losing earlier ones."""
