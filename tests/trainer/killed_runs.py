"""A program for test_recovery: `killed_runs.py FOLDER TRIALS` leaves a killed run in each FOLDER/n.

It forks two ranks per trial from one import, which is many times quicker than launching them.
"""

import json
import os
import random
import signal
import sys
import time
from pathlib import Path

import grabi
from grabi.base.errors import LostRank
from grabi.comm import distributed
from support import ratings

EDGES = ratings(300, 80)
ALGOS = [grabi.ALS(dim=5, epochs=26), grabi.SGD(dim=5, epochs=26, batches=2)]
KEYS = {"checkpoint.epochs": 1, "partition": "grabi", "layers": 1, "threads": 1}


def start(rank, trial, out):
    if child := os.fork():
        return child
    try:
        distributed.join(20, (f"{out}.store", rank, 2))
        grabi.fit(EDGES, ALGOS[trial % 2], out=out, **KEYS)
    except LostRank as error:
        Path(f"{out}.message").write_text(str(error))
    finally:
        os._exit(0)


def main(folder, trials):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    for algo in ALGOS:
        grabi.fit(EDGES, algo, threads=1)  # loads the kernels once, and starts no thread
    grabi.cut(EDGES[0], EDGES[1], 2, KEYS["partition"], threads=1)
    chance, victims, survivors = random.Random(0), [], []
    for trial in range(trials):
        out = Path(folder) / str(trial)
        ranks, epoch = [start(rank, trial, out) for rank in (0, 1)], chance.randrange(1, 7)
        deadline = time.monotonic() + 60
        while not any(int(name[6:]) >= epoch for name in _listed(out / "checkpoints")):
            assert time.monotonic() < deadline
            time.sleep(0.001)
        time.sleep(chance.uniform(0, 0.02))
        victims.append(chance.randrange(2))
        os.kill(ranks[victims[-1]], signal.SIGKILL)
        survivors += ranks
    for child in survivors:
        os.waitpid(child, 0)
    print(json.dumps(victims))


def _listed(folder):
    return [path.name for path in folder.iterdir()] if folder.exists() else []


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
