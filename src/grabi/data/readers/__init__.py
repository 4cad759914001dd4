"""Read logs and side tables from files and frames, as bounded Arrow batches.

`inputs` finds the files, and `formats` picks a `Reader` for each. A reader yields raw columns,
and its `Schema` says which columns are wanted and checks their cells. `source` divides a log among
the ranks, and `side_tables` reads features, titles and lists of ids whole.
"""

from grabi.data.readers.source import Input, Source, as_input, open_source

__all__ = ["Input", "Source", "as_input", "open_source"]
