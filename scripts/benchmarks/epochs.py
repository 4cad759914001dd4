"""Seconds per epoch beside the peers, on the same data and threads, taking turns."""

import argparse
import bisect
import itertools
from collections.abc import Iterator
from statistics import median

from contenders import FIELDS, Contender
from graphs import Split


def race(
    mine: list[Contender], peers: list[Contender], epochs: int, options: argparse.Namespace
) -> Iterator[tuple[str, str]]:
    """Table cells for grabi beside each peer. The goal is the worst error after `epochs`."""
    contenders = [*mine, *peers]
    for contender in contenders:
        if contender.compiles:
            contender.fit(1)
    seconds, errors = {contender.name: [] for contender in contenders}, {}
    for _, contender in itertools.product(range(options.rounds), contenders):
        long = contender.fit(epochs)
        short = contender.fit(1).seconds if contender.includes_setup else long.seconds / epochs
        seconds[contender.name].append((long.seconds - short) / (epochs - 1))
        errors[contender.name] = long.error
    errors = {name: measure() for name, measure in errors.items()}
    goal = options.goal or max(errors.values())

    pace = {name: median(turns) for name, turns in seconds.items()}
    reached = {
        contender.name: f"{epochs_to_reach(contender, goal, epochs) * pace[contender.name]:.2f}"
        for contender in contenders
        if not options.quick and errors[contender.name] <= goal
    }
    for ours, peer in ((one.name, other.name) for one in mine for other in peers):
        yield (
            ours.removeprefix("grabi"),
            (
                f"{pace[ours] * 1000:.0f} | {peer} | **{pace[peer] / pace[ours]:.1f}** | "
                f"{errors[ours]:.4f} / {errors[peer]:.4f} | "
                f"{reached.get(ours, '–')} / {reached.get(peer, '–')}"
            ),
        )


def epochs_to_reach(contender: Contender, error: float, most: int) -> int:
    return 1 + bisect.bisect(range(1, most), False, key=lambda n: contender.fit(n).error() <= error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algos", nargs="+", default=["als", "ials", "sgd"], choices=FIELDS)
    parser.add_argument("--graphs", nargs="+", default=["10M"])
    parser.add_argument("--dims", nargs="+", type=int, default=[64])
    parser.add_argument("--epochs", type=int, help="in place of each algorithm's default")
    parser.add_argument("--goal", type=float, help="the error to time all to")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="leave out the time to equal error")
    parser.add_argument("--also", nargs="+", default=[], help="grabi's options for a second row")
    options = parser.parse_args()

    print(
        "| Algorithm | Graph | D | grabi, ms | Peer | × grabi's | Error: grabi / peer "
        "| Seconds to equal error |\n" + "|---" * 8 + "|"
    )
    for graph in options.graphs:
        split = Split.of(graph)
        for algo, dim in itertools.product(options.algos, options.dims):
            field, epochs = FIELDS[algo]
            epochs = options.epochs or epochs
            contenders = field(split, dim, options.threads)
            variants = [contenders[0].varied(option) for option in options.also]
            for option, cells in race([contenders[0], *variants], contenders[1:], epochs, options):
                print(f"| {algo}{option} | {graph} | {dim} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
