"""A trained model: its tables, its files and its answers. Nothing here imports torch."""
