"""From requests to lists: query → candidates and scores → table. Nothing here imports torch."""
