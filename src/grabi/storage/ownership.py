"""Which files in a folder are an earlier result of some kind. A job may replace only those.

A file is known by its contents, because a user's own may have any name.
"""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from grabi.base.errors import GrabiError, require
from grabi.storage.files import Location
from grabi.storage.manifest import MANIFEST, MODEL, SHARDS, Format, generation_of, listed_parts

SUMMARY, REPORT, COMPARISON = "summary.json", "report.html", "compare.json"
CHECKPOINTS = "checkpoints"
_MOST_JSON_BYTES = 1 << 28


@dataclass(frozen=True)
class ResultKind:
    """What one or several verbs write to a folder."""

    #: Lists the files of such a result in a folder, by their relative paths.
    files_in: Callable[[Location], list[str]]
    #: The names that every such result takes, which can be checked before any work.
    names: tuple[str, ...] = ()


def require_replaceable(file: Location, is_ours: bool) -> None:
    require(
        is_ours,
        f"{file} was not written by this verb, so it is not replaced, even with overwrite=true. "
        "Choose another out, or move it away.",
    )


def json_in(file: Location, kind: type = dict) -> Any:
    """Return a file's JSON value if it is a `kind`, and otherwise an empty one."""
    if not 0 < (file.size() or 0) < _MOST_JSON_BYTES:
        return kind()
    content = file.read()
    try:
        value = json.loads(content)
    except (ValueError, RecursionError):
        return kind()
    return value if isinstance(value, kind) else kind()


def holds_records(file: Location, *keys: str) -> bool:
    """Return whether a file is a JSON list of objects that have these keys."""
    records = json_in(file, list)
    return bool(records) and all(isinstance(one, dict) and {*keys} <= one.keys() for one in records)


def annotations_in(location: Location) -> list[str]:
    """List the summary and the report, if a job wrote them."""
    summary, report = json_in(location / SUMMARY), location / REPORT
    is_ours = {
        SUMMARY: "peak_rss_bytes" in summary
        or (summary and summary == json_in(location / MANIFEST).get("summary")),
        REPORT: report.is_file() and b"<title>grabi: " in report.read(),
    }
    return [name for name in is_ours if is_ours[name]]


def parts_in(location: Location) -> dict[str, int]:
    """Return the generation of each file in the result's tables that is named like a part."""
    tables = r"(ranker_)?(users|items)|seen|links|test|validation|\w+_features|shard-\d{5}"
    names = (
        f"{table}/{name}"
        for table in location.children()
        if re.fullmatch(tables, table) and (location / table).is_folder()
        for name in (location / table).listing()
    )
    return {
        name: part_generation
        for name in names
        if (part_generation := generation_of(name)) is not None
    }


def checkpoint_names(out: Location) -> list[str]:
    """Return the names of all checkpoints, complete or not, oldest first."""
    return [name for name in (out / CHECKPOINTS).children() if re.fullmatch(r"epoch-\d{9}", name)]


def _stored_files(location: Location, stored: Format, table: str) -> list[str]:
    """List the files of a result with a manifest. A damaged one is known by parts in `table`."""
    if not (location / MANIFEST).is_file():
        return annotations_in(location)
    found, parts = json_in(location / MANIFEST), listed_parts(location)
    if found.get("format") != stored.name:
        is_damaged = found.keys() <= {"parts"}
        if not (is_damaged and any(name.startswith(table) for name in parts_in(location))):
            return []
    return [MANIFEST, *annotations_in(location), *(parts_in(location) if parts is None else parts)]


def _model_files(location: Location) -> list[str]:
    folders = [f"{CHECKPOINTS}/{name}" for name in checkpoint_names(location)]
    saved = [f"{folder}/{name}" for folder in folders for name in parts_in(location / folder)]
    return _stored_files(location, MODEL, "seen/") + saved


def _shard_files(location: Location) -> list[str]:
    if checkpoint_names(location):
        raise GrabiError(f"{location} holds an unfinished training. Choose another out.")
    return _stored_files(location, SHARDS, "shard-")


def _comparison_files(location: Location) -> list[str]:
    return [COMPARISON] if holds_records(location / COMPARISON, "partition", "mirrors") else []


MODEL_RESULT = ResultKind(_model_files, (MANIFEST, SUMMARY, REPORT))
SHARDS_RESULT = ResultKind(_shard_files, (MANIFEST, SUMMARY))
COMPARISON_RESULT = ResultKind(_comparison_files, (COMPARISON,))
