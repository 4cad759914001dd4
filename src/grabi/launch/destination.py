"""Open a job's `out`, unless writing there would cost one of the job's inputs, or a real result.

Rank 0 checks, because it does the replacing. All ranks must call each function that takes `world`.
"""

import contextlib
import fnmatch
from collections.abc import Iterable, Iterator

from grabi.base.errors import GrabiError, require
from grabi.base.text import public
from grabi.comm import Group
from grabi.config.jobs import Job, Partition, Train
from grabi.data.generators.planted import DEMO_EDGES, DEMO_ITEMS, DEMO_USERS
from grabi.data.readers.inputs import find_files
from grabi.data.results import ResultFile
from grabi.storage.claim import claimed_file
from grabi.storage.files import Location, OnDisk
from grabi.storage.manifest import MANIFEST
from grabi.storage.output import Output
from grabi.storage.ownership import CHECKPOINTS, SUMMARY, ResultKind, checkpoint_names, json_in

#: These keys may also hold the ids themselves, so they name only files.
_ID_KEYS = ("users", "items", "allow", "deny")


def output_of(job: Job, kind: ResultKind, world: Group) -> Output:
    """Return the folder for a job's result."""
    assert job.out
    out = Location.of(job.out)
    with world.sharing_errors():
        if world.rank == 0:
            protect_inputs(job.input_paths().items(), out, kind.files_in(out), job.replaces)
    return Output(out, job.overwrite, world, kind, resumable=isinstance(job, Train))


@contextlib.contextmanager
def result_file_of(job: Job, world: Group, spreadsheet_safe: bool = False) -> Iterator[ResultFile]:
    """Claim and open the file for a job's result, or else standard output."""
    out = Location.of(job.out) if job.out else None
    result = ResultFile(out, job.overwrite, world, spreadsheet_safe)
    with contextlib.ExitStack() as stack:
        with world.sharing_errors():
            if out and world.rank == 0:
                protect_inputs(job.input_paths().items(), out, [])
                # `ResultFile` refuses a folder or a device.
                if isinstance(out, OnDisk) and (out.is_file() or not out.exists()):
                    stack.enter_context(claimed_file(out))
        yield stack.enter_context(result)


def protect_inputs(
    inputs: Iterable[tuple[str, str]], out: Location, earlier: list[str], replaces: str = "init"
) -> None:
    """Raise if `out` lies in an input, or if it or one of the `earlier` files in it is an input.

    `inputs` are pairs of a key and a path. A model may replace the one in the key `replaces`.
    """
    own, *above = (place.identity for place in out.ancestry())
    replaced = {(out / name).identity for name in earlier} | ({own} if out.is_file() else set())
    for key, path in inputs:
        try:
            source = Location.of(path)
            is_input = key not in _ID_KEYS or source.is_file()
        except GrabiError:  # the reader of this key says what is wrong
            continue
        if not is_input or (key == replaces and source.identity == own):
            continue
        is_inside = source.identity in (own, *above) or (
            not source.exists() and any(_matches(place, source) for place in out.ancestry())
        )
        require(
            not is_inside and not (replaced and replaced & _files_at(path)),
            f"out={out} would change {key}={public(path)}, which this job reads. "
            "Choose another out.",
        )


def protect_from_demo(job: Train | Partition, world: Group) -> None:
    """Refuse to replace a real result by one of the demo data, as `data.path` was forgotten."""
    if job.data.path or job.data.shards or not (job.out and job.overwrite):
        return
    out = Location.of(job.out)
    with world.sharing_errors():
        require(
            world.rank or not _holds_real_data(out),
            f"There is no data.path, so a result of the demo data would replace the one in {out}. "
            "Give data.path, or choose another out.",
        )


def _holds_real_data(out: Location) -> bool:
    if (out / MANIFEST).exists():
        manifest, summary = json_in(out / MANIFEST), json_in(out / SUMMARY)
        if not str(manifest.get("format")).startswith("grabi "):  # damaged, or someone else's
            return True
        facts = manifest.get("summary", summary).get("data", {})
        return bool(manifest.get("keys", {}).get("data.path")) or facts.get("rows") != DEMO_EDGES
    states = (json_in(out / CHECKPOINTS / name / MANIFEST) for name in checkpoint_names(out))
    demo = {"users": DEMO_USERS, "items": DEMO_ITEMS}  # a split may leave out a few of them
    return any(
        not 0.98 * count <= state.get(side, {}).get("count", count) <= count
        for state in states
        for side, count in demo.items()
    )


def _matches(place: Location, pattern: Location) -> bool:
    """Whether a glob would find a path."""
    parts, wanted = place.path.split("/"), pattern.ancestry()[0].path.split("/")
    if "**" in wanted:
        return fnmatch.fnmatchcase(place.path, "/".join(wanted).replace("**/", "*"))
    return len(parts) == len(wanted) and all(map(fnmatch.fnmatchcase, parts, wanted))


def _files_at(path: str) -> set[object]:
    with contextlib.suppress(GrabiError):
        return {file.location.identity for file in find_files(path).files}
    return set()
