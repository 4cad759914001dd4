"""Seconds per epoch beside the peers, on the same data and threads, taking turns."""

import argparse
import itertools
from statistics import median

from contenders import FIELDS, Contender
from graphs import Split


def epoch_seconds(contender: Contender, epochs: int) -> tuple[float, float]:
    """One round's seconds per epoch, and the error after `epochs`."""
    long = contender.fit(epochs)
    if not contender.includes_setup:
        return long.seconds / epochs, long.error
    return (long.seconds - contender.fit(1).seconds) / (epochs - 1), long.error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algos", nargs="+", default=list(FIELDS), choices=FIELDS)
    parser.add_argument("--graphs", nargs="+", default=["10M"])
    parser.add_argument("--dims", nargs="+", type=int, default=[64])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()

    print("| Graph | Algorithm | D | Tool | s/epoch | × grabi's | Error |\n" + "|---" * 7 + "|")
    for graph in options.graphs:
        split = Split.of(graph)
        for algo, dim in itertools.product(options.algos, options.dims):
            field, epochs = FIELDS[algo]
            contenders = field(split, dim, options.threads)
            contenders[0].fit(1)  # compiles
            rounds = [[epoch_seconds(c, epochs) for c in contenders] for _ in range(options.rounds)]
            results = [
                [*map(median, zip(*runs, strict=True))] for runs in zip(*rounds, strict=True)
            ]
            for contender, (seconds, error) in zip(contenders, results, strict=True):
                cells = f"{seconds:.4f} | {seconds / results[0][0]:.1f} | {error:.4f}"
                print(f"| {graph} | {algo} | {dim} | {contender.name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
