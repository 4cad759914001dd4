"""Vectors for other tools, in the units of the user's values."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.base.notices import logger
from grabi.comm import ALONE
from grabi.data.edges import SIDES
from grabi.data.results import ResultFile, header_of
from grabi.models.embedding import to_arrow
from grabi.models.families.base import Factorization
from grabi.models.families.paired import PREFIX
from grabi.models.links.table import LinkRows, LinkTable
from grabi.models.trained import TrainedModel
from grabi.storage.files import Location
from grabi.storage.ownership import ResultKind, json_in

BLOCK_NUMBERS = 1 << 21
_SCALE = "export.json"
_PREFIXES = ("", PREFIX)
_ONLY_A_PART = (
    "This model has links, so its vectors give only a part of a list's score. Lists from the "
    "vectors alone will differ from grabi's."
)


def export(
    model: TrainedModel, location: Location, format_: str, fold_biases: bool, spreadsheet_safe: bool
) -> None:
    """Write the vectors. A prediction is mean + user bias + item bias + x·y.

    With `fold_biases` it is x·y alone. The files of any ranker's vectors start with `ranker_`.
    """
    for prefix, part in zip(_PREFIXES, model.family.parts, strict=False):
        for side in SIDES:
            columns = _columns(part, side, fold_biases and not prefix)
            _write(location, prefix + side, *columns, format_, spreadsheet_safe)
    scale = model.family.predictor.scale
    mean = 0.0 if fold_biases else scale.mean
    about: dict[str, Any] = {"mean": mean, "low": scale.low, "high": scale.high}
    if model.links:
        _write_links(location, model.links, format_, spreadsheet_safe)
        about["links"] = {"note": _ONLY_A_PART, **model.links.options.values()}
        logger.warning(_ONLY_A_PART)
    (location / _SCALE).write_json(about)


def _write_links(
    location: Location, links: LinkTable, format_: str, spreadsheet_safe: bool
) -> None:
    rows = LinkRows(links)
    for kind in _table_formats(format_) or ["parquet"]:
        with ResultFile(location / f"links.{kind}", True, ALONE, spreadsheet_safe) as file:
            for block in ALONE.blocks(len(links.targets), BLOCK_NUMBERS) or [slice(0, 0)]:
                file.write(rows(block))


def _columns(
    part: Factorization, side: str, fold_biases: bool
) -> tuple[pa.Array, np.ndarray, dict[str, np.ndarray]]:
    """The sorted ids of one side, their vectors, and any further columns."""
    embedding, scale = part.side(side), part.scale
    ids = embedding.directory.typed_ids
    order = pc.sort_indices(ids).to_numpy()
    ids, vectors = ids.take(order), embedding.vectors[order] * scale.scale**0.5
    biases = embedding.biases[order] * scale.scale
    if not fold_biases:
        return ids, vectors, {"bias": biases} if part.has_biases else {}
    ones = np.ones_like(biases)
    more = (biases + scale.mean, ones) if side == "users" else (ones, biases)
    return ids, np.column_stack([vectors, *more]), {}


def _write(
    location: Location,
    stem: str,
    ids: pa.Array,
    vectors: np.ndarray,
    extras: dict[str, np.ndarray],
    format_: str,
    spreadsheet_safe: bool,
) -> None:
    if format_ in ("npy", "all"):
        _save(location / f"{stem}.npy", vectors)
        _save_ids(location, stem, ids)
        for name, array in extras.items():
            _save(location / f"{stem}_{name}.npy", array)
    for kind in _table_formats(format_):
        with ResultFile(location / f"{stem}.{kind}", True, ALONE, spreadsheet_safe) as file:
            for block in ALONE.blocks(len(ids), max(1, BLOCK_NUMBERS // vectors.shape[1])):
                columns = {name: array[block] for name, array in {"id": ids, **extras}.items()}
                file.write(pa.table(columns | _vector_columns(vectors[block], kind)))


def _table_formats(format_: str) -> list[str]:
    return [kind for kind in ("parquet", "tsv") if format_ in (kind, "all")]


def _exported_files(location: Location) -> list[str]:
    """List the files of an earlier export."""
    about = json_in(location / _SCALE)
    if about.keys() - {"links"} != {"mean", "low", "high"}:
        return []
    files = [_SCALE, *(name for prefix in _PREFIXES for name in _vector_files(location, prefix))]
    links = {"links.parquet", "links.tsv"}.intersection(
        location.children() if "links" in about else ()
    )
    return files + [name for name in links if header_of(location / name) == "item,next,weight"]


def _vector_files(location: Location, prefix: str) -> list[str]:
    """List the files of one set of vectors. An export writes each kind of file for both sides."""
    present, files, stems = {*location.children()}, [], [prefix + side for side in SIDES]

    def for_both(ending: str) -> list[str]:
        names = [stem + ending for stem in stems]
        return names if present.issuperset(names) else []

    for ending, header in ((".parquet", r"id(,bias)?,vector"), (".tsv", r"id(,bias)?(,v\d+)+")):
        names = for_both(ending)
        files += [name for name in names if re.fullmatch(header, header_of(location / name))]
    ids = [
        next((name for name in (f"{stem}_id.npy", f"{stem}_id.json") if name in present), "")
        for stem in stems
    ]
    if all(ids) and for_both(".npy"):
        files += ids + for_both(".npy") + for_both("_bias.npy")
    return files


EXPORT_RESULT = ResultKind(_exported_files, (_SCALE,))


def _save_ids(location: Location, stem: str, ids: pa.Array) -> None:
    """Write ids as a NumPy array, or as JSON if padding text to the longest id would swell it."""
    plain = ids.to_numpy(zero_copy_only=False)
    if plain.dtype != object:
        _save(location / f"{stem}_id.npy", plain)
    elif len(plain) * max(map(len, plain)) < 8 * ids.nbytes + (1 << 20):
        _save(location / f"{stem}_id.npy", plain.astype(str))
    else:
        logger.warning("A few ids are very long, so %s_id.json is written, not .npy.", stem)
        (location / f"{stem}_id.json").write_json(plain.tolist())


def _save(location: Location, array: np.ndarray) -> None:
    with location.create() as stream:
        header = np.lib.format.header_data_from_array_1_0(array := np.ascontiguousarray(array))
        np.lib.format.write_array_header_1_0(stream, header)
        stream.write(array.data)  # `np.save` would bypass the stream's error handling


def _vector_columns(vectors: np.ndarray, kind: str) -> dict[str, pa.Array | np.ndarray]:
    if kind == "parquet":
        return {"vector": to_arrow(vectors)}
    return {f"v{number}": column for number, column in enumerate(vectors.T)}
