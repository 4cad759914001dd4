"""A model's folder. docs/formats.md describes the files. All ranks must call each function."""

import contextlib
from dataclasses import fields
from functools import partial
from typing import Any

import pyarrow as pa

from grabi.base.errors import GrabiError
from grabi.comm import Group
from grabi.config.algorithms import Algorithm
from grabi.config.recipe import Recipe
from grabi.data.directory import Directory
from grabi.data.edges import SIDES
from grabi.data.graph import Graph
from grabi.data.stored import columns_in, known_edges, schema_of, write_edges
from grabi.models.embedding import Embedding
from grabi.models.families import family_of
from grabi.models.families.base import Factorization, features_table
from grabi.models.feature_map import FeatureMap
from grabi.models.scale import Scale
from grabi.models.seen import Seen
from grabi.models.trained import TrainedModel
from grabi.storage.files import Location
from grabi.storage.folder import FolderReader, FolderWriter, Part, parsed, read_whole
from grabi.storage.manifest import MODEL
from grabi.storage.output import SUMMARY


def write_model(model: TrainedModel, folder: FolderWriter) -> None:
    for name, table in model.family.tables().items():
        table.save(folder, name)
    write_edges(folder, "seen", model.seen.graph)
    write_manifest(model, folder)


def write_manifest(model: TrainedModel, folder: FolderWriter) -> None:
    """It holds the summary too, because two files could not be replaced at one stroke."""
    about = {"keys": model.recipe.keys, "summary": model.summary}
    folder.finish(MODEL, model.family.manifest() | {"seen": schema_of(model.seen.graph), **about})


def read_model(location: Location, world: Group, seen: bool = True) -> TrainedModel:
    """Open a model. Without `seen`, its training edges are left on disk, and cannot be used.

    Otherwise their files are read now, so that the folder may go, and parsed when first needed.
    """
    return read_whole(location, MODEL, world, partial(_model_in, seen=seen))


def _model_in(folder: FolderReader, seen: bool) -> TrainedModel:
    manifest = folder.manifest
    try:
        family = _factorization(folder, manifest)
        known = family.users.directory, family.items.directory, columns_in(manifest["seen"])
        edges = partial(_parsed, list(folder.parts("seen")) if seen else None, *known)
    except (KeyError, TypeError, ValueError) as error:
        raise GrabiError(f"The manifest of {folder.location} is damaged: {error!r}") from None
    pa.default_memory_pool().release_unused()
    summary = manifest.get("summary", {})
    if "summary" not in manifest:  # version 1 kept it apart
        with contextlib.suppress(GrabiError):
            summary = (folder.location / SUMMARY).read_json()
    recipe = Recipe(manifest.get("keys", {}))
    return TrainedModel(family, Seen(edges, family.predicts_ratings), summary, recipe)


def _factorization(folder: FolderReader, manifest: dict[str, Any]) -> Factorization:
    algo = Algorithm.from_record({"name": manifest["algo"], **manifest["options"]})
    scale = Scale(*(manifest[spec.name] for spec in fields(Scale)))
    users, items = (Embedding.load(folder, side, manifest[side]) for side in SIDES)
    maps = {
        side: FeatureMap(
            Embedding.load(folder, features_table(side), schema, whole=True), schema["length"]
        )
        for side, schema in manifest.get("features", {}).items()
    }
    return family_of(algo)(algo, scale, users, items, maps)


def _parsed(
    parts: list[Part | None] | None, users: Directory, items: Directory, columns: list[str]
) -> Graph:
    assert parts is not None, "the model was read without its edges"
    return known_edges(parsed(parts, users.group), users, items, columns)
