"""A trained model: its tables, its files, and what it answers."""
