"""The manifest, which says what a stored folder is and which files belong to it."""

import json
import re
import zlib
from dataclasses import dataclass
from typing import Any

from grabi.base.errors import require
from grabi.storage.files import Location

MANIFEST = "manifest.json"
_PART = re.compile(r"(?:[\w-]+/)+\.?part-\d{5}-\d{5,}(?:-(\d+))?\.parquet(?:\.draft)?")


@dataclass(frozen=True)
class Format:
    name: str
    version: int


MODEL = Format("grabi model", 3)
CHECKPOINT = Format("grabi checkpoint", 3)
SHARDS = Format("grabi shards", 3)


def part_name(table: str, rank: int, number: int, generation: int) -> str:
    """Return a part's relative path. Each overwrite has a new `generation`, and so new paths."""
    suffix = f"-{generation}" if generation else ""
    return f"{table}/part-{rank:05}-{number:05}{suffix}.parquet"


def generation_of(name: str) -> int | None:
    """Return the generation in a part's path, or None if `part_name` would not give this path."""
    match = _PART.fullmatch(name)
    return int(match[1] or 0) if match else None


def write_manifest(location: Location, fields: dict[str, Any]) -> None:
    (location / MANIFEST).write_json(fields | {"checksum": _checksum(fields)})


def read_manifest(location: Location, kind: Format) -> dict[str, Any]:
    file = location / MANIFEST
    require(file.exists(), f"{location} holds no finished {kind.name}: it has no {MANIFEST}.")
    manifest = file.read_json()
    found = manifest.get("format") if isinstance(manifest, dict) else None
    require(found == kind.name, f"{location} holds {found or 'something else'}, not {kind.name}.")
    version, parts = manifest.get("version"), manifest.get("parts")
    require(isinstance(version, int) and isinstance(parts, dict), f"{file} is damaged.")
    require(
        version <= kind.version,
        f"{location} has format version {version}, and this grabi reads up to {kind.version}. "
        "Upgrade grabi.",
    )
    stated = manifest.pop("checksum", None)
    valid = stated == _checksum(manifest) or (stated is None and version == 1)
    require(valid, f"{file} is damaged: its checksum is wrong.")
    return manifest


def check_parts(location: Location, manifest: dict[str, Any]) -> None:
    """Raise unless every part in the manifest exists and has its recorded size."""
    for part, size in manifest["parts"].items():
        found = (location / part).size()
        require(found is not None, f"{location / part} is missing.")
        require(found == size, f"{location / part} is damaged: it has {found} bytes, not {size}.")


def listed_parts(location: Location) -> list[str] | None:
    """Return the parts that the folder's manifest lists, or None if it is too damaged to read."""
    if not (location / MANIFEST).exists():
        return []
    content = (location / MANIFEST).read()
    try:
        return [name for name in json.loads(content)["parts"] if generation_of(name) is not None]
    except (ValueError, LookupError, TypeError):
        return None


def _checksum(fields: dict[str, Any]) -> str:
    return f"{zlib.crc32(json.dumps(fields, sort_keys=True).encode()):08x}"
