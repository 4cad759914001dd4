"""Vectors for other tools, in the units of the user's values."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.notices import logger
from grabi.comm import Group
from grabi.data.edges import SIDES
from grabi.data.results import ResultFile, header_of
from grabi.models.embedding import to_arrow
from grabi.models.families.base import Factorization
from grabi.storage.files import Location
from grabi.storage.ownership import ResultKind, json_in

BLOCK_NUMBERS = 1 << 21
_SCALE = "export.json"


def export(
    model: Factorization,
    location: Location,
    format_: str,
    fold_biases: bool,
    spreadsheet_safe: bool,
) -> None:
    """Write the vectors. A prediction is mean + user bias + item bias + x·y.

    With `fold_biases` it is x·y alone.
    """
    scale, alone = model.scale, Group()
    for side in SIDES:
        embedding = model.side(side)
        ids = embedding.directory.typed(embedding.directory.ids)
        order = pc.sort_indices(ids).to_numpy()
        ids, vectors = ids.take(order), embedding.vectors[order] * scale.scale**0.5
        biases = embedding.biases[order] * scale.scale
        if fold_biases:
            ones = np.ones_like(biases)
            vectors = np.column_stack(
                [vectors, *((biases + scale.mean, ones) if side == "users" else (ones, biases))]
            )
        extras = {} if fold_biases or not model.has_biases else {"bias": biases}

        if format_ in ("npy", "all"):
            _save(location / f"{side}.npy", vectors)
            _save_ids(location, side, ids)
            for name, array in extras.items():
                _save(location / f"{side}_{name}.npy", array)
        for kind in ("parquet", "tsv") if format_ == "all" else {format_} - {"npy"}:
            with ResultFile(location / f"{side}.{kind}", True, alone, spreadsheet_safe) as file:
                for block in alone.blocks(len(ids), max(1, BLOCK_NUMBERS // vectors.shape[1])):
                    columns = {name: array[block] for name, array in {"id": ids, **extras}.items()}
                    file.write(pa.table(columns | _vector_columns(vectors[block], kind)))
    mean = 0.0 if fold_biases else scale.mean
    (location / _SCALE).write_json({"mean": mean, "low": scale.low, "high": scale.high})


def _exported_files(location: Location) -> list[str]:
    """List the files of an earlier export, which writes each kind of file for both sides."""
    if json_in(location / _SCALE).keys() != {"mean", "low", "high"}:
        return []
    present, files = {*location.children()}, [_SCALE]

    def for_both(ending: str) -> list[str]:
        names = [side + ending for side in SIDES]
        return names if present.issuperset(names) else []

    for ending, header in ((".parquet", r"id(,bias)?,vector"), (".tsv", r"id(,bias)?(,v\d+)+")):
        names = for_both(ending)
        files += [name for name in names if re.fullmatch(header, header_of(location / name))]
    ids = [
        next((name for name in (f"{side}_id.npy", f"{side}_id.json") if name in present), "")
        for side in SIDES
    ]
    if all(ids) and for_both(".npy"):
        files += ids + for_both(".npy") + for_both("_bias.npy")
    return files


EXPORT_RESULT = ResultKind(_exported_files, (_SCALE,))


def _save_ids(location: Location, side: str, ids: pa.Array) -> None:
    """NumPy pads text to the longest, and without pickles knows no other way."""
    plain = ids.to_numpy(zero_copy_only=False)
    if plain.dtype != object:
        _save(location / f"{side}_id.npy", plain)
    elif len(plain) * max(map(len, plain)) < 8 * ids.nbytes + (1 << 20):
        _save(location / f"{side}_id.npy", plain.astype(str))
    else:
        logger.warning("A few ids are very long, so %s_id.json stands for its .npy file.", side)
        (location / f"{side}_id.json").write_json(plain.tolist())


def _save(location: Location, array: np.ndarray) -> None:
    with location.create() as stream:
        header = np.lib.format.header_data_from_array_1_0(array := np.ascontiguousarray(array))
        np.lib.format.write_array_header_1_0(stream, header)
        stream.write(array.data)  # `np.save` would go round the stream, and its errors


def _vector_columns(vectors: np.ndarray, kind: str) -> dict[str, pa.Array | np.ndarray]:
    if kind == "parquet":
        return {"vector": to_arrow(vectors)}
    return {f"v{number}": column for number, column in enumerate(vectors.T)}
