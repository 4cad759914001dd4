"""Readers: each rank's part of the input, as bounded Arrow batches."""

from grabi.data.readers.source import Input, Source, as_input, open_source

__all__ = ["Input", "Source", "as_input", "open_source"]
