"""What `fit` does to the program that calls it: its limits on threads, and its progress bar."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest
import threadpoolctl
import torch
import tqdm.auto

import grabi
from grabi.native import threads
from grabi.trainer.run import pipeline
from support import ratings

EDGES = ratings()


def limits():
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return pa.cpu_count(), torch.get_num_threads(), [one["num_threads"] for one in blas]


def in_a_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.mark.parametrize("first_to_end", [0, 1])
def test_fits_that_overlap_give_the_callers_limits_back(monkeypatch, first_to_end):
    grabi.fit(EDGES, grabi.ALS(dim=5, epochs=1))  # loads the libraries
    started, may_end = ([threading.Event(), threading.Event()] for _ in range(2))
    train_in = pipeline.train_in

    def pausing(run, job, *others):
        started[job.seed].set()
        assert may_end[job.seed].wait(60)
        assert (pa.cpu_count(), torch.get_num_threads()) == (1, 1)
        return train_in(run, job, *others)

    def fit(seed):
        grabi.fit(EDGES, grabi.ALS(dim=5, epochs=1), threads=1, seed=seed)
        return torch.get_num_threads()

    monkeypatch.setattr(pipeline, "train_in", pausing)
    original = pa.cpu_count(), torch.get_num_threads()
    pa.set_cpu_count(3)
    torch.set_num_threads(3)
    try:
        with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
            before, fits = limits(), []
            for seed in (0, 1):
                fits.append(pool.submit(fit, seed))
                assert started[seed].wait(60)
            for seed in (first_to_end, 1 - first_to_end):
                may_end[seed].set()
                assert fits[seed].result() == 3
            assert limits() == in_a_new_thread(limits) == before
    finally:
        pa.set_cpu_count(original[0])
        torch.set_num_threads(original[1])


def test_the_lowest_limit_in_force_holds():
    values = [8]
    low, high = (threads.library_limit("toy", lambda: values[-1], values.append, n) for n in (1, 4))
    low.__enter__()
    with high:
        low.__exit__(None, None, None)
    assert values == [8, 1, 1, 4, 8]


def test_a_notebooks_bar_moves_through_the_training_and_through_the_refit(monkeypatch):
    drawn = []

    class Widget(tqdm.tqdm):
        """As in a notebook, it takes its length when it is made, and is full without one."""

        def __init__(self, **options):
            self.length, self.fills = options.get("total"), []
            drawn.append(self.fills)
            super().__init__(**options)

        def update(self, n):
            super().update(n)
            self.fills.append(self.n / self.length if self.length else 1)

    monkeypatch.setattr(tqdm.auto, "tqdm", Widget)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    model = grabi.fit(EDGES, grabi.ALS(dim=5, epochs=4), holdout=0.1, refit=True)
    assert "refit" in model.summary
    assert drawn == [[0.25, 0.5, 0.75, 1]] * 2
