"""From files and frames to a graph: readers, ids, duplicates and splits."""
