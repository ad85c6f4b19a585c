"""The paper's crystal here and in the peers, interleaved on one core. About two minutes."""

import contextlib

from common import CRYSTAL, UNSAMPLED, Race, pin_to_one_core, print_table, stepping
from peers import Case, ipi_pimd, lammps_floor, openmm_rpmd

OURS = "pimdhma, sampling"


def main() -> None:
    pin_to_one_core()
    contestants = {
        OURS: stepping(CRYSTAL, UNSAMPLED),
        "pimdhma, five estimators every fifth step": stepping(CRYSTAL, {}),
    }
    skipped = []
    with contextlib.ExitStack() as stack:
        for peer in (lammps_floor, ipi_pimd, openmm_rpmd):
            if version := peer.version():
                contestants[f"{peer.NAME} {version}"] = stack.enter_context(peer.start(Case()))
            else:
                skipped.append([peer.NAME, "skipped: not installed", ""])
        race = Race(contestants, seconds=0.6)
    rows = [[name, 1e3 * race[name], race.ratio(name, OURS)] for name in contestants]
    print_table(["Program", "ms for a step of 64 beads", "Over pimdhma's time (quartiles)"], rows + skipped)


if __name__ == "__main__":
    main()
