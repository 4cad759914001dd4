"""Prints the tables of docs/config.md, from the options' own descriptions."""

from grabi.cli.usage import described
from grabi.config.algorithms import ALGORITHMS
from grabi.config.cuts import CUTS
from grabi.config.keys import GROUPS


def tables() -> str:
    sections = {
        "Top level": described(),
        **{name: described(kind) for name, kind in GROUPS.items()},
    }
    sections |= {f"algo={name}": described(algo) for name, algo in ALGORITHMS.items()}
    common = sections["partition"] = described(CUTS["bicut"])
    for name, cut in CUTS.items():
        common += [(key, default, f"`{name}`: {doc}") for key, default, doc in described(cut)[1:]]
    return "".join(
        f"\n## {title}\n\n| Key | Default | Meaning |\n|---|---|---|\n"
        + "".join(f"| `{key}` | {default} | {doc} |\n" for key, default, doc in rows)
        for title, rows in sections.items()
    )


if __name__ == "__main__":
    print(tables(), end="")
