"""Runs the decks of inputs/paper, draws their figures, and measures the paper's claims.

    python benchmarks/paper.py --crystal-fraction 0.1

It resumes, so that a second call only redraws.
"""

import argparse
import logging
from pathlib import Path

import tomli

import pimdhma
from pimdhma.deck.text import flatten

ROOT = Path(__file__).parents[1]
STEP_KEYS = ("run.steps", "run.equilibration")
AGAINST = {"anharmonicity": "model.k3", "timestep": "run.timestep", "quantumness": "state.lambda_star"}


def shortened(deck: Path, fraction: float) -> dict[str, object]:
    """Overrides that scale the deck's step counts, whether they are swept or not."""
    overrides: dict[str, object] = {}
    for name, value in flatten(tomli.loads(deck.read_text())).items():
        if name in STEP_KEYS:
            overrides[name] = round(fraction * value)
        elif name.startswith("sweep.") and STEP_KEYS[0] in name:
            scaled = [key.strip() in STEP_KEYS for key in name.removeprefix("sweep.").split(",")]
            overrides[name] = [
                [round(fraction * v) if s else v for v, s in zip(row, scaled, strict=True)] for row in value
            ]
    return overrides


def error(result: dict, estimator: str, quantity: str) -> float:
    return result["estimators"][estimator][quantity]["error"]


def print_ratios(title: str, results: list[dict], key: str, pairs: list[tuple[str, str]]) -> None:
    print(f"\n{title}\n\n| {key} | " + " | ".join(str(result[key]) for result in results) + " |")
    print("| --- " * (len(results) + 1) + "|")
    for quantity, symbol in (("energy", "E"), ("heat_capacity", "C_V")):
        for top, bottom in pairs:
            ratios = [error(result, top, quantity) / error(result, bottom, quantity) for result in results]
            print(
                f"| {symbol}: `{top}` / `{bottom}` | "
                + " | ".join(f"{ratio:.2f}" if ratio < 2 else f"{ratio:.1f}" for ratio in ratios)
                + " |"
            )


def print_claims(model: str, results: dict[str, list[dict]]) -> None:
    gains = [("cvir", name) for name in ("hmaq-nm", "hmaq-sg", "hmac")]
    print_ratios(f"{model}: gains", results[f"{model}-errors"], "temperature", gains)
    starts = [(name, "hmaq-nm") for name in ("hmaq-sg", "hmaq-sg-2", "hmaq-sg-4")]
    print_ratios(f"{model}: starts", results[f"{model}-starts"], "temperature", starts)
    print(f"\n{model}: largest error over smallest, across the bead counts")
    for name in ("cvir", "hmac", "hmaq-nm", "hmaq-sg"):
        errors = [
            [error(result, name, quantity) for result in results[f"{model}-beads"]]
            for quantity in ("energy", "heat_capacity")
        ]
        print(f"  {name}: E {max(errors[0]) / min(errors[0]):.2f}, C_V {max(errors[1]) / min(errors[1]):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--crystal-fraction", type=float, default=1.0, help="of the paper's steps")
    parser.add_argument("--results", type=Path, default=ROOT / "results" / "paper")
    parser.add_argument("--figures", type=Path, default=ROOT / "docs" / "figures")
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("pimdhma").setLevel(logging.INFO)
    options.figures.mkdir(parents=True, exist_ok=True)
    results = {}
    for deck in sorted((ROOT / "inputs" / "paper").glob("*.toml"), reverse=True):
        folder = options.results / deck.stem
        pimdhma.run(deck, folder, overrides=shortened(deck, options.crystal_fraction if "crystal" in deck.stem else 1))
        against = AGAINST.get(deck.stem.partition("-")[2])
        results[deck.stem] = pimdhma.analyze(folder)
        # The time step's effect is too small to see with both temperatures on one axis.
        parts = {"-cold": "*temperature=0.1_*", "-hot": "*temperature=1_*"} if "timestep" in deck.stem else {"": "*"}
        for suffix, pattern in parts.items():
            figure = options.figures / f"{deck.stem}{suffix}.png"
            pimdhma.analyze(sorted(folder.glob(f"{pattern}.h5")), plot=figure, against=against)
    for model in ("oscillator", "crystal"):
        print_claims(model, results)


if __name__ == "__main__":
    main()
