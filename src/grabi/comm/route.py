"""Send each row of a table to a chosen rank, and return the answers to the senders."""

import numpy as np
import pyarrow as pa

from grabi.comm import Group
from grabi.native.arrays import order_by


class Route:
    """A reusable all-to-all plan in which row i goes to rank `destinations[i]`.

    Rows arrive grouped by sender, each sender's in their original order. The constructor and all
    methods are collective.
    """

    def __init__(self, group: Group, destinations: np.ndarray) -> None:
        self.group = group
        self.order: np.ndarray | None = None
        self.sends = self.receives = [len(destinations)]
        if group.size > 1:
            self.order, starts = order_by(destinations, group.size)
            self.sends = np.diff(starts).tolist()
            self.receives = group.exchange_counts(self.sends)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Send `rows` to their destinations, and return the rows that arrive here."""
        if self.order is None:
            return rows
        return self.group.all_to_all_array(rows.take(self.order, 0), self.sends, self.receives)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Send back one answer per row that arrived, and return the answers to this rank's rows."""
        if self.order is None:
            return answers
        returned = self.group.all_to_all_array(answers, self.receives, self.sends)
        out = np.empty_like(returned)
        out[self.order] = returned
        return out

    def send_table(self, table: pa.Table) -> list[pa.Table]:
        """Send a table's rows, and return a table per sender that had any. Schemas may differ."""
        if self.order is None:
            return [table] if len(table) else []
        return all_to_all_tables(self.group, _pieces(table.take(self.order), self.sends))

    def send_text(self, text: pa.LargeStringArray) -> pa.LargeStringArray:
        if self.order is None:
            return text
        return _text_of(self.send_table(pa.table({"text": text})))

    def reply_text(self, text: pa.LargeStringArray) -> pa.LargeStringArray:
        if self.order is None:
            return text
        pieces = _pieces(pa.table({"text": text}), self.receives)
        return _text_of(all_to_all_tables(self.group, pieces)).take(np.argsort(self.order))


def all_to_all_tables(group: Group, tables: list[pa.Table | None]) -> list[pa.Table]:
    """Send one table, or None, to each rank. Return the non-empty tables that arrive."""
    if group.size == 1:
        return [table for table in tables if table]
    messages = group.all_to_all_bytes([_serialized(table) if table else b"" for table in tables])
    return [pa.ipc.open_stream(pa.py_buffer(message)).read_all() for message in messages if message]


def _serialized(table: pa.Table) -> memoryview:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return memoryview(sink.getvalue())


def _pieces(table: pa.Table, lengths: list[int]) -> list[pa.Table]:
    stops = np.cumsum(lengths)
    return [table.slice(stop - n, n) for stop, n in zip(stops, lengths, strict=True)]


def _text_of(tables: list[pa.Table]) -> pa.LargeStringArray:
    chunks = [chunk for table in tables for chunk in table["text"].chunks]
    return pa.chunked_array(chunks, pa.large_string()).combine_chunks()
