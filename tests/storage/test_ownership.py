"""Who may write to `out`, what may be removed there, and what a reader sees meanwhile."""

import errno
import fcntl
import json
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import grabi
from grabi import GrabiError
from grabi.comm import ALONE
from grabi.data.directory import Directory
from grabi.storage import claim, folder
from grabi.storage.files import Location, Remote
from grabi.storage.output import Output
from stores import Renaming
from support import ratings, scores, stopped_on_rank, strays, wait_until

EDGES = ratings()
SMALL = grabi.ALS(dim=5, epochs=2)


@pytest.fixture(scope="module")
def models():
    return [grabi.fit(EDGES, SMALL, seed=seed) for seed in (0, 1)]


def holds(out, model):
    return (scores(grabi.load(out)) == scores(model)).all()


def test_a_reader_gets_the_old_model_or_the_new(tmp_path, models):
    models[0].save(tmp_path)

    def keep_saving():
        for turn in range(1, 1000):
            models[turn % 2].save(tmp_path, overwrite=True)
            if turn >= 15 and len(found) > 1:
                return

    expected, found = {scores(model).tobytes() for model in models}, set()
    with ThreadPoolExecutor(1) as pool:
        saving = pool.submit(keep_saving)
        while not saving.done():
            found.add(scores(grabi.load(tmp_path)).tobytes())
    saving.result()
    assert found == expected


@pytest.mark.parametrize("table", ["users", "items", "seen"])
def test_a_reader_starts_again_if_its_parts_are_replaced(tmp_path, monkeypatch, models, table):
    models[0].save(tmp_path)
    parts = folder.FolderReader.parts

    def overtaken(reader, name, *others):
        if name == table:
            monkeypatch.undo()
            models[1].save(tmp_path, overwrite=True)
        return parts(reader, name, *others)

    monkeypatch.setattr(folder.FolderReader, "parts", overtaken)
    assert holds(tmp_path, models[1])


@pytest.fixture(params=["disk", "disk without locks", "s3"])
def out(request, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(claim, "BEAT_SECONDS", 0.1)
    if request.param == "disk without locks":
        monkeypatch.setattr(fcntl, "flock", refuse)
    return request.getfixturevalue("bucket").uri("out") if request.param == "s3" else tmp_path


def test_a_second_job_is_refused_before_it_reads(out, monkeypatch):
    monkeypatch.setattr(claim, "DEAD_BEATS", 1000)  # however slow the machine
    with Output(Location.of(out), False, ALONE):
        for overwrite in (False, True):
            with pytest.raises(GrabiError, match="Another job is writing to"):
                grabi.fit("not even read", SMALL, out=out, overwrite=overwrite)


def test_a_dead_jobs_claim_blocks_nobody(out):
    location = Location.of(out)
    with claim.claimed(location):
        names = [name for name in location.children() if name.startswith(".claim")]
    for name in names:
        (location / name).write(b"still")
    with Output(location, False, ALONE):
        pass
    assert names and not location.listing()


def test_only_what_a_manifest_lists_is_removed(tmp_path, models):
    mine = ["seen/log.parquet", "users/part-00000-00000.parquet", "items/a/b.txt", "notes.txt"]
    for name in mine:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(EDGES, tmp_path / name)
    for _ in range(2):
        grabi.fit(tmp_path / mine[0], SMALL, out=tmp_path, overwrite=True)
        assert strays(tmp_path) == {*mine} and holds(tmp_path, models[0])
    assert all(pq.read_table(tmp_path / name).equals(EDGES) for name in mine)


@pytest.mark.parametrize(
    "ledger", ["", "[1]", '{"generation": 0, "earlier": ["notes.txt", "../notes.txt"]}']
)
def test_a_damaged_ledger_blocks_nothing_and_removes_nothing(tmp_path, models, ledger):
    models[0].save(out := tmp_path / "out")
    for notes in (tmp_path / "notes.txt", out / "notes.txt"):
        notes.write_text("mine")
    (out / ".unfinished.json").write_text(ledger)
    models[1].save(out, overwrite=True)
    assert strays(out) == {"notes.txt"} and (tmp_path / "notes.txt").exists()


def test_a_checkpoint_gives_no_leave_to_replace_the_model_beside_it(tmp_path, models):
    models[1].save(tmp_path)
    assert stopped_on_rank(ALONE, 1, EDGES, {"algo": SMALL, "out": tmp_path, "overwrite": True})
    with pytest.raises(GrabiError, match="already holds a finished result"):
        grabi.fit(EDGES, SMALL, out=tmp_path)
    assert holds(tmp_path, models[1])


@pytest.mark.parametrize("damage", ["", "[1]", "{}", '{"parts": 7}'])
@pytest.mark.parametrize(
    "file", ["manifest.json", "checkpoints/*/manifest.json", "checkpoints/*/users/*"]
)
def test_overwrite_starts_again_over_a_damaged_folder(tmp_path, models, file, damage):
    if file == "manifest.json":
        models[1].save(tmp_path)
    else:
        stopped_on_rank(ALONE, 1, EDGES, {"algo": SMALL, "out": tmp_path})
    next(tmp_path.glob(file)).write_text(damage)
    with pytest.raises(GrabiError, match="overwrite=true"):
        grabi.fit(EDGES, SMALL, out=tmp_path)
    grabi.fit(EDGES, SMALL, out=tmp_path, overwrite=True)
    assert holds(tmp_path, models[0]) and not strays(tmp_path)


def test_a_changed_manifest_is_refused(tmp_path, models):
    models[0].save(tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    changed = manifest | {"scale": manifest["scale"] + 0.1}
    unsigned = {key: value for key, value in changed.items() if key != "checksum"}
    for content, said in (
        (changed, "checksum is wrong"),
        (unsigned, "checksum is wrong"),
        (changed | {"version": 1}, "checksum is wrong"),
        ([1], "holds something else, not grabi model"),
    ):
        (tmp_path / "manifest.json").write_text(json.dumps(content))
        with pytest.raises(GrabiError, match=said):
            grabi.load(tmp_path)


def renaming(monkeypatch, moves):
    def remote(name):
        return Remote(str(name), str(name), Renaming(moves))

    monkeypatch.setattr(Location, "of", remote)


def test_a_file_system_whose_move_needs_the_parent_works(tmp_path, monkeypatch, models):
    renaming(monkeypatch, moves=True)
    models[1].save(tmp_path / "out")
    grabi.fit(EDGES, SMALL, out=tmp_path / "out", overwrite=True, checkpoint={"epochs": 1})
    assert holds(tmp_path / "out", models[0]) and not strays(tmp_path / "out")


def test_a_file_system_without_a_move_is_refused_before_training(tmp_path, monkeypatch, models):
    models[1].save(tmp_path)
    renaming(monkeypatch, moves=False)
    with pytest.raises(GrabiError, match=r"Cannot write .*Move is not supported"):
        grabi.fit("not even read", SMALL, out=tmp_path, overwrite=True)
    assert holds(tmp_path, models[1]) and not strays(tmp_path)


@pytest.mark.slow
def test_s3_takes_odd_keys_with_rights_to_one_prefix_and_without_copies(bucket, models):
    """S3 cannot copy an object above 5 GB in one request, which is how pyarrow would move it."""
    prefix = "team/a b é@[01]"

    def denies(request):
        key = request.path.removeprefix("/bucket").lstrip("/") or request.args.get("prefix", "")
        return not key.startswith(prefix) or "x-amz-copy-source" in request.headers

    bucket.denies, out = denies, bucket.uri(f"{prefix}/model")
    models[1].save(out)
    grabi.fit(EDGES, SMALL, out=out, overwrite=True)
    assert holds(out, models[0]) and not strays(out)
    assert f"{prefix}/model/manifest.json" in bucket.objects
    with pytest.raises(GrabiError, match="ACCESS_DENIED"):
        models[0].save(bucket.uri("elsewhere"))


def test_ctrl_c_never_commits_part_of_an_object(bucket, monkeypatch):
    def interrupted(source, stream, _):
        stream.write(source.read(3))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        stream.write(source.read())

    monkeypatch.setattr(shutil, "copyfileobj", interrupted)
    file, before = Location.of(bucket.uri("file")), signal.getsignal(signal.SIGINT)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            file.write(b"all of it")
    finally:
        signal.signal(signal.SIGINT, before)
    wait_until(file.exists)
    assert file.read() == b"all of it"


def test_a_private_file_stays_private(tmp_path):
    (tmp_path / "file").touch(0o600)
    Location.of(tmp_path / "file").write(b"new")
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o600


def test_ids_past_two_gib_keep_their_wide_offsets():
    """Zeroed memory costs nothing until it is touched."""
    offsets, text = pa.array([0, 2**30, 2**31 + 1]).buffers()[1], np.zeros(2**31 + 1, np.uint8)
    ids = pa.LargeStringArray.from_buffers(2, offsets, pa.py_buffer(text))
    assert Directory(ALONE, ids, np.zeros(2, np.uint64), "string").typed_ids.type == ids.type


def save_in_small_parts(world, edges, out):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(folder, "PART_BYTES", 2000)
        return scores(grabi.fit(edges, SMALL, out=out, checkpoint={"epochs": 1}))


@pytest.mark.slow
def test_ranks_whose_ids_differ_in_length_write_in_step(tmp_path, on_ranks):
    users = [f"u{user}" + "x" * 3000 * (user == 7) for user in EDGES["user"].to_pylist()]
    trained = on_ranks(2, save_in_small_parts, EDGES.set_column(0, "user", [users]), tmp_path)[0]
    assert (scores(grabi.load(tmp_path)) == trained).all()
