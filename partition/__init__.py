"""From files to shards: reading, numbering, splitting and cutting the graph."""
