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
from grabi.models.families import assembled, family_of
from grabi.models.families.base import Factorization, features_table
from grabi.models.families.paired import PREFIX
from grabi.models.feature_map import FeatureMap
from grabi.models.links.table import LinkTable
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
    if model.links:
        model.links.save(folder)
    write_manifest(model, folder)


def write_manifest(model: TrainedModel, folder: FolderWriter) -> None:
    """Write the manifest. It holds the summary, as two files cannot be replaced atomically."""
    about = {"keys": model.recipe.keys, "summary": model.summary}
    about |= {"links": model.links.options.values()} if model.links else {}
    folder.finish(MODEL, model.family.manifest() | {"seen": schema_of(model.seen.graph), **about})


def read_model(location: Location, world: Group, seen: bool = True) -> TrainedModel:
    """Open a model. Without `seen`, its training edges are left on disk, and cannot be used.

    Otherwise their files are read now, so that the folder may go, and parsed when first needed.
    """
    return read_whole(location, MODEL, world, partial(_model_in, seen=seen))


def _model_in(folder: FolderReader, seen: bool) -> TrainedModel:
    manifest = folder.manifest
    try:
        parts = [predictor := _factorization(folder, manifest, "")]
        if "ranker" in manifest:
            parts.append(_factorization(folder, manifest["ranker"], PREFIX))
        known = predictor.users.directory, predictor.items.directory, columns_in(manifest["seen"])
        edges = partial(_parsed, list(folder.parts("seen")) if seen else None, *known)
        links = LinkTable.load(folder, manifest["links"], known[1]) if "links" in manifest else None
    except (KeyError, TypeError, ValueError) as error:
        raise GrabiError(f"The manifest of {folder.location} is damaged: {error!r}") from None
    pa.default_memory_pool().release_unused()
    summary = manifest.get("summary", {})
    if "summary" not in manifest:  # version 1 kept it apart
        with contextlib.suppress(GrabiError):
            summary = (folder.location / SUMMARY).read_json()
    trained_on = Seen(edges, predictor.predicts_ratings, predictor.scale.dislike_below)
    return TrainedModel(assembled(parts), trained_on, summary, _recipe(manifest, summary), links)


def _recipe(manifest: dict[str, Any], summary: dict[str, Any]) -> Recipe:
    """Read the stored keys. Format 1 has none, and format 2 has two that had no effect."""
    keys = dict(manifest.get("keys", {}))
    if manifest["version"] < 3:
        keys.pop("keep_seen", None)
        if keys.get("data.duplicates") == "mean":  # the default, whatever the values were
            del keys["data.duplicates"]
    return Recipe(keys, summary.get("data", {}).get("last_time"))


def _factorization(folder: FolderReader, manifest: dict[str, Any], prefix: str) -> Factorization:
    algo = Algorithm.from_record({"name": manifest["algo"], **manifest["options"]})
    scale = Scale(**{s.name: manifest[s.name] for s in fields(Scale) if s.name in manifest})
    users, items = (Embedding.load(folder, prefix + side, manifest[side]) for side in SIDES)
    maps = {
        side: FeatureMap.from_record(
            Embedding.load(folder, prefix + features_table(side), schema, whole=True), schema
        )
        for side, schema in manifest.get("features", {}).items()
    }
    return family_of(algo)(algo, scale, users, items, maps)


def _parsed(
    parts: list[Part | None] | None, users: Directory, items: Directory, columns: list[str]
) -> Graph:
    assert parts is not None, "the model was read without its edges"
    return known_edges(parsed(parts, users.group), users, items, columns)
