"""`random_kills.py KILLS` kills so many jobs at random moments, and checks what each has left.

Run it with tests/ on PYTHONPATH. It prints how many kills met each stage of a job.
"""

import json
import logging
import os
import random
import shutil
import signal
import sys
import tempfile
import time
import traceback
import uuid
from collections import Counter
from pathlib import Path

import grabi
from grabi.base.errors import LostRank
from grabi.comm import distributed
from support import ratings, scores, strays

EDGES = ratings()
ALGOS = [grabi.ALS(dim=5, epochs=3), grabi.SGD(dim=5, epochs=3), grabi.IALS(dim=5, epochs=3)]
KEYS = {"checkpoint.epochs": 1, "partition": "bicut", "layers": 1, "threads": 1, "holdout": 0.1}


def run(out, ranks, algo, overwrite, victim=None, seconds=0):
    """Returns whether the job was killed, and the CPU time that it took on a rank.

    SIGPROF ends the victim as abruptly as SIGKILL, but by its own CPU time, whatever the load.
    """
    store, children = f"{out}-{uuid.uuid4().hex}", []
    for rank in range(ranks):
        if child := os.fork():
            children.append(child)
            continue
        try:
            signal.setitimer(signal.ITIMER_PROF, seconds * (rank == victim))
            if ranks > 1:
                distributed.join(120, (store, rank, ranks))
            grabi.fit(EDGES, algo, out=out, overwrite=overwrite, **KEYS)
            os._exit(0)
        except LostRank:
            time.sleep(120)  # until it is killed too
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
    _, status, usage = os.wait4(children.pop(victim or 0), 0)
    assert os.waitstatus_to_exitcode(status) in (0, -signal.SIGPROF)
    for child in children:
        if status:
            os.kill(child, signal.SIGKILL)
        assert os.waitpid(child, 0)[1] == 0 or status
    return bool(status), usage.ru_utime + usage.ru_stime


def check(out, job, old, new):
    """Returns the stage that the kill met, and whether the next job resumed a checkpoint."""
    saving = (out / ".unfinished.json").exists()
    checkpoints = [*out.glob("checkpoints/*/manifest.json")]
    found = scores(grabi.load(out, threads=1)) if job[-1] or (out / "manifest.json").exists() else 0
    if (found == new).all():
        return "clearing up" if saving else "after saving", False
    assert (found == old).all() if job[-1] else not (out / "manifest.json").exists()

    run(out, *job)
    model = grabi.load(out, threads=1)
    assert (scores(model) == new).all()
    assert bool(model.summary["resumed_from_epoch"]) == bool(checkpoints)
    assert not strays(out), strays(out)
    stage = "saving" if saving else "training" if checkpoints else "before a checkpoint"
    return stage, bool(checkpoints)


def main(folder, kills):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    logging.disable()
    for algo in ALGOS:  # loads the kernels once
        grabi.fit(EDGES, algo, out=folder / "old", overwrite=True, seed=1, **KEYS)
    grabi.cut(EDGES[0], EDGES[1], 2, KEYS["partition"], threads=1)
    old = scores(grabi.load(folder / "old", threads=1))

    chance, counts, expected, spans = random.Random(0), Counter(), {}, {}
    while counts["kills"] < kills:
        ranks, number = chance.choice([1, 1, 1, 1, 2]), chance.randrange(len(ALGOS))
        job, kind = (ranks, ALGOS[number], chance.random() < 0.5), (ranks, number)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            out = Path(scratch, "out")
            if kind not in expected:
                spans[kind] = run(out, *job)[1]
                expected[kind] = scores(grabi.load(out, threads=1))
                continue
            if job[-1]:
                shutil.copytree(folder / "old", out)
            moment = spans[kind] * chance.triangular(0, 0.9, 0.7)  # it writes nothing early on
            killed, _ = run(out, *job, chance.randrange(ranks), moment)
            stage, resumed = check(out, job, old, expected[kind])
        if killed:
            counts.update(["kills", stage, *["resumed"] * resumed])
            counts.update(["overwriting"] * job[-1] + ["two ranks"] * (ranks - 1))
            print(json.dumps(counts), end="\r", flush=True)
    print()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), int(sys.argv[1]))
