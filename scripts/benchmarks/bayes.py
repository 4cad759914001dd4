"""`bayes` beside `als` and `sgd`, and beside myFM. See docs/benchmarks.md."""

import argparse
import logging
import time
from collections.abc import Callable
from statistics import median

import numpy as np
import pandas as pd
import scipy.sparse
from graphs import data_file

import grabi

_COLUMNS = ["user", "item", "rating", "time"]
LOGS: dict[str, Callable[[], pd.DataFrame]] = {
    "ml-100k": lambda: pd.read_csv(data_file("ml-100k/u.data.gz"), sep="\t", names=_COLUMNS),
    "ml-small": lambda: pd.read_csv(data_file("ml-small/ratings.csv.gz"), header=0, names=_COLUMNS),
    "movietweetings": lambda: pd.read_csv(
        data_file("movietweetings/ratings.dat.gz"), sep="::", engine="python", names=_COLUMNS
    ),
}


def split(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """ml-1m has a test file, and the others lose a random tenth."""
    if name == "ml-1m":
        train, test = (pd.read_csv(data_file(f"ml-1m/{n}.csv.gz")) for n in ("train", "test"))
        return train, test
    log = LOGS[name]()
    held = np.random.default_rng(0).random(len(log)) < 0.1
    return log[~held], log[held]


def quality(_: argparse.Namespace) -> None:
    for name in ("ml-1m", *LOGS):
        train, test = split(name)
        models = {algo: grabi.fit(train, algo) for algo in ("als", "sgd", "bayes")}
        errors = {algo: model.predict(test) - test.rating for algo, model in models.items()}
        cells = [f"{algo} {_rms(some):.4f}" for algo, some in errors.items()]
        spreads = models["bayes"].uncertainty(test)
        fifths = np.array_split(errors["bayes"].to_numpy()[spreads.argsort()], 5)
        cells.append(f"(error / uncertainty)² {_rms(errors['bayes'] / spreads) ** 2:.3f}")
        cells.append(f"RMSE by fifths {' '.join(f'{_rms(some):.2f}' for some in fifths)}")
        als, sweep = (_epoch(models[algo]) for algo in ("als", "bayes"))
        cells.append(f"a sweep {1e3 * sweep:.0f} ms, {sweep / als:.1f} epochs of als")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def peer(options: argparse.Namespace) -> None:
    """myFM on ml-1m, with the ids and who rated what on both sides, in its relational blocks."""
    import myfm

    train, test = split("ml-1m")
    sizes = [max(train[side].max(), test[side].max()) + 1 for side in ("user", "item")]
    rated = scipy.sparse.csr_array((np.ones(len(train)), (train.user, train["item"])), sizes)
    tables = [
        scipy.sparse.hstack(
            [scipy.sparse.eye_array(m.shape[0]), m * m.sum(1).clip(1)[:, None] ** -0.5]
        )
        for m in (rated, rated.T.tocsr())
    ]

    def blocks(rows: pd.DataFrame) -> list:
        sides = zip(("user", "item"), map(scipy.sparse.csr_matrix, tables), strict=True)
        return [myfm.RelationBlock(rows[side].to_numpy(), table) for side, table in sides]

    start, sweeps = time.perf_counter(), options.sweeps
    theirs = myfm.MyFMRegressor(rank=32, random_seed=0).fit(
        None,
        train.rating.to_numpy(float),
        X_rel=blocks(train),
        group_shapes=[*sizes, *sizes[::-1]],
        n_iter=sweeps,
        n_kept_samples=sweeps - min(10, sweeps // 4),
    )
    seconds = time.perf_counter() - start
    goal = _rms(theirs.predict(None, blocks(test)).clip(1, 5) - test.rating)
    print(f"| myFM | {sweeps} sweeps | {seconds:.1f} s | {goal:.4f} |")
    grabi.fit(train, "bayes", epochs=1, threads=2)  # compiles
    for epochs in (sweeps * n // 4 for n in (2, 3, 4, 5, 6, 8)):
        start = time.perf_counter()
        ours = grabi.fit(train, "bayes", epochs=epochs, threads=2)
        mine, error = time.perf_counter() - start, _rms(ours.predict(test) - test.rating)
        print(f"| bayes | {epochs} sweeps | {mine:.1f} s | {error:.4f} | {seconds / mine:.1f} |")
        if error <= goal:
            return


def _epoch(model: grabi.Model) -> float:
    return median(epoch["seconds"] for epoch in model.summary["epochs"])


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def main() -> None:
    parts = {part.__name__: part for part in (quality, peer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    parser.add_argument("--sweeps", type=int, default=200, help="for myFM")
    options = parser.parse_args()
    logging.getLogger("grabi").setLevel(logging.ERROR)
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
