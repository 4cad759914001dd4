"""Vectors for other tools, in the units of the user's values."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grabi.partition.comm import Group
from grabi.partition.edges import SIDES
from grabi.partition.files import Place
from grabi.trainer.model.model import Model
from grabi.trainer.results import ResultFile

BLOCK_NUMBERS = 1 << 21


def export(
    model: Model, place: Place, format_: str, fold_biases: bool, spreadsheet_safe: bool
) -> None:
    """A prediction is mean + user bias + item bias + x·y. With `fold_biases` it is x·y alone."""
    scale = model.scale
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
        extras = {} if fold_biases or not model.algo.biased else {"bias": biases}

        if format_ in ("npy", "all"):
            plain = ids.to_numpy(zero_copy_only=False)
            arrays = {"": vectors, "_id": plain.astype(str) if plain.dtype == object else plain}
            for suffix, array in (
                arrays | {f"_{name}": array for name, array in extras.items()}
            ).items():
                with (place / f"{side}{suffix}.npy").create() as stream:
                    np.save(stream, array, allow_pickle=False)
        for kind, spell in (("parquet", _as_lists), ("tsv", _as_columns)):
            if format_ in (kind, "all"):
                _write(
                    place / f"{side}.{kind}",
                    pa.table({"id": ids, **extras}),
                    vectors,
                    spell,
                    spreadsheet_safe,
                )
    mean = 0.0 if fold_biases else scale.mean
    (place / "export.json").write_json({"mean": mean, "low": scale.low, "high": scale.high})


def _write(
    place: Place,
    table: pa.Table,
    vectors: np.ndarray,
    spell: Callable[[np.ndarray], dict],
    safe: bool,
) -> None:
    world = Group()
    with ResultFile(place, True, world, safe) as file:
        for block in world.blocks(len(table), max(1, BLOCK_NUMBERS // vectors.shape[1])):
            file.write(
                pa.table(
                    dict(zip(table.column_names, table[block].columns, strict=True))
                    | spell(vectors[block])
                )
            )


def _as_lists(vectors: np.ndarray) -> dict[str, pa.Array]:
    return {"vector": pa.FixedSizeListArray.from_arrays(vectors.reshape(-1), vectors.shape[1])}


def _as_columns(vectors: np.ndarray) -> dict[str, np.ndarray]:
    return {f"v{number}": column for number, column in enumerate(vectors.T)}
