"""How often healthy runs of the example decks raise a warning, over many seeds. About ten minutes."""

import collections
import tempfile
from pathlib import Path

from common import ROOT, print_table

import pimdhma

SEEDS = {"oscillator.toml": 100, "materials/hydrogen-molecule.toml": 30, "crystal.toml": 15}


def main() -> None:
    rows = []
    for name, count in SEEDS.items():
        with tempfile.TemporaryDirectory() as folder:
            pimdhma.run(ROOT / "inputs" / name, folder, overrides={"sweep.replicas": count})
            warnings = [pimdhma.analyze(path)["warnings"] for path in Path(folder).glob("*.h5")]
        kinds = collections.Counter(warning.partition(":")[0] for found in warnings for warning in found)
        rows.append(
            [f"`{name}`", count, sum(map(bool, warnings)), ", ".join(f"{n} {kind}" for kind, n in kinds.items())]
        )
    print_table(["Deck", "Seeds", "Runs with a warning", "Which"], rows)


if __name__ == "__main__":
    main()
