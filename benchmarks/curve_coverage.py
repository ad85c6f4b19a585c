"""Whether the errors of `table` and `compare` cover the truth, on crystals whose F(T, V) is a formula.

    python benchmarks/curve_coverage.py [SEEDS]

For each kind of sweep it prints the root mean square of (curve − truth)/error between the points, which should be about
1 or below, and the share of sweeps that drew a false `poor-fit`.
"""

import sys
from pathlib import Path

import numpy as np

from pimdhma.curves.surface import Surface

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from model_crystals import ModelCrystal  # noqa: E402

NAMES = ["gibbs_energy", "entropy", "heat_capacity_p", "volume", "thermal_expansion", "bulk_modulus"]
QUANTUM, CLASSICAL = ModelCrystal(), ModelCrystal(classical=True)
SEVEN = [0.1, 0.18, 0.26, 0.35, 0.45, 0.55, 0.65]
CASES = {
    "quantum, 7 temperatures": (QUANTUM, SEVEN, [0.0], {}),
    "quantum, 3 temperatures": (QUANTUM, SEVEN[::3], [0.0], {}),
    "quantum, errors / 30": (QUANTUM, SEVEN, [0.0], {"noise": 1 / 30}),
    "quantum, errors x 30 from 6 samples": (QUANTUM, SEVEN, [0.0], {"noise": 30, "samples": 6}),
    "classical, 4 temperatures": (CLASSICAL, [0.2, 0.33, 0.46, 0.6], [0.0], {}),
    "quantum, 3 temperatures x 3 pressures": (QUANTUM, SEVEN[::3], [0.0, 5.0, 20.0], {}),
    "quantum, 4 pressures": (QUANTUM, [0.4], [0.0, 3.0, 10.0, 30.0], {}),
}


def main(seeds: int) -> None:
    print(f"{'':40}" + "".join(f"{name:>7}" for name in ("G", "S", "C_P", "V", "alpha", "B")), " poor-fit")
    for title, (crystal, temperatures, pressures, options) in CASES.items():
        states = np.array(
            [
                (temperature, pressure)
                for temperature in np.unique(np.linspace(temperatures[0], temperatures[-1], 9))
                for pressure in np.unique(np.linspace(pressures[0], pressures[-1], 6))
            ]
        )
        truth, scores, alarms = [crystal.properties(*state) for state in states], [], 0
        for seed in range(seeds):
            surface = Surface(crystal.series(temperatures, pressures, seed, **options))
            found, alarms = surface.properties(*states.T), alarms + bool(surface.warnings)
            scores.append([(found[name].mean - [each[name] for each in truth]) / found[name].error for name in NAMES])
        sizes = np.sqrt(np.mean(np.square(scores), axis=(0, 2)))
        print(f"{title:40}" + "".join(f"{each:7.2f}" for each in sizes), f" {alarms} of {seeds}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
