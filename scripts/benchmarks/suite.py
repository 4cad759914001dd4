"""Every benchmark in turn, with the options of the published figures. Prints Markdown."""

import argparse
import os
import shlex
import subprocess
import sys
from pathlib import Path

_GRAPHS = "--graphs 10M ml-1m gowalla"
_HASWELL = "NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES="

#: Each part's lines: variables, a benchmark and its options.
PARTS = {
    "headline": [
        "epochs --algos als --epochs 6 --quick",
        "epochs --algos ials --epochs 6 --quick",
        "epochs --algos sgd --quick",
        "around",
        "serving",
        "quality --rows popularity default softmax",
    ],
    "epochs": [
        "epochs --algos als ials --epochs 6 --rounds 2",
        "epochs --algos sgd --rounds 2",
        "epochs --graphs ml-1m gowalla --dims 64 128 --rounds 2",
        "epochs --algos ials --graphs gowalla --dims 256 --epochs 5 --quick --rounds 2",
    ],
    "haswell": [f"{_HASWELL} epochs --epochs 6 --quick"],
    "spark": [f"epochs --algos spark {_GRAPHS} --epochs 3 --rounds 1 --quick"],
    "solvers": ["solvers --graphs kos --rounds 15", "solvers --graphs 10M"],
    "jobs": [f"commands --parts jobs {_GRAPHS} --rounds 1"],
    "start_up": ["commands --parts start_up --rounds 7"],
    "ranks": ["commands --parts ranks"],
    "around": ["around"],
    "serving": ["serving --rounds 5"],
    "scale": ["scale", "rank_memory"],
    "quality": ["quality"],
    "logs": ["logs"],
    "links": ["links"],
    "production": ["production"],
    "bayes": ["bayes --sweeps 40"],
    "comparisons": ["comparisons"],
    "limits": ["limits"],
    "surcharges": ["surcharges --rounds 5"],
    "cuts": ["cuts"],
    "papers": ["papers"],
    "layouts": [
        "layouts --papers --graphs dblp gowalla --algos als sgd nmf --dim 20",
        "layouts",
    ],
}


def run(line: str) -> bool:
    """Whether it succeeded. A process of its own keeps one benchmark's threads from the next."""
    words, environment = shlex.split(line), dict(os.environ)
    while "=" in words[0]:
        name, _, environment[name] = words.pop(0).partition("=")
    print(f"\n`{line}`\n", flush=True)
    script = Path(__file__).with_name(f"{words[0]}.py")
    return subprocess.call([sys.executable, script, *words[1:]], env=environment) == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(PARTS)[1:], choices=PARTS)
    failed = []
    for part in parser.parse_args().parts:
        print(f"\n## {part}", flush=True)
        if part == "layouts" and os.geteuid():
            print("\nLeft out: test hosts need root.")
        else:
            failed += [line for line in PARTS[part] if not run(line)]
    if failed:
        sys.exit("These failed:\n" + "\n".join(failed))


if __name__ == "__main__":
    main()
