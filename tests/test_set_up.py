"""The stage before sampling: once for a deck by every route, and resumed without repeating a call."""

from pathlib import Path

import numpy as np
import pytest
import solids
from support import ROOT, assert_same_bits, deck, saved_step
from test_external import PROOF_CALLS, through_ase

import pimdhma
from pimdhma.storage.journal import Journal

SET_UP = PROOF_CALLS + 25  # with the force constants of four atoms


@pytest.fixture(autouse=True)
def _calculators_importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))


def test_a_journal_keeps_every_whole_record_wherever_it_is_cut():
    journal = Journal(Path("whole"))
    ends = []
    for number in range(3):
        journal.put(str(number), {"x": np.arange(6.0).reshape(2, 3).T + number, "n": np.array(number)})
        ends.append(Path("whole").stat().st_size)
    for size in range(0, ends[-1] + 1, 7):
        Path("cut").write_bytes(Path("whole").read_bytes()[:size])
        Journal(Path("cut")).put("later", {})
        found = Journal(Path("cut"))
        assert list(found) == [*(str(number) for number, end in enumerate(ends) if end <= size), "later"]
    assert found["1"]["x"].tolist() == [[1, 4], [2, 5], [3, 6]] and found["1"]["n"] == 1


def test_a_sweep_proves_and_probes_its_forces_once_by_every_route():
    def sweep(log):
        keys = through_ase({"log": str(Path(log).absolute())}, temperature=None, use=["td"], steps=2, equilibration=0)
        return keys | {"sweep": {"state.temperature": ["10 K", "15 K", "20 K"]}}

    results = pimdhma.run(sweep("local.log"), "local", threads=2)
    for task in range(3):
        pimdhma.run(sweep("array.log"), "array", task=task)
    # Each later point makes two calls to see that its forces are the same. A step takes one for each bead.
    assert Path("local.log").stat().st_size == Path("array.log").stat().st_size == SET_UP + 2 * 2 + 3 * 2 * 4
    assert [each["force_calls"] for each in results] == [SET_UP + 2 * 4] * 3
    assert sorted(path.suffix for path in Path("local").iterdir()) == [".h5"] * 3
    for path in Path("local").iterdir():
        assert_same_bits(path, Path("array", path.name))


class Interrupted(solids.StillingerWeber):
    """Fails after so many calls in each start."""

    allowed, stress_offset = 10**9, 0.0

    def calculate_batch(self, atoms, positions):
        if len(self.seen) >= self.allowed:
            raise OSError("out of time")
        results = super().calculate_batch(atoms, positions)
        return results | {"stress": results["stress"] + self.stress_offset * np.eye(3)}


def test_starts_too_short_for_the_set_up_or_a_round_still_get_there():
    cell, _ = solids.silicon()
    calculator = Interrupted(cell.repeat(2), 3.0)
    keys = deck(cells=2, temperature="900 K", method="phonon-hmc", steps=4, chains=4, beads=2, seed=1)
    keys |= {"model.verify": False}
    pimdhma.run(keys, "whole.h5", atoms=cell, calculator=calculator)
    calculator.allowed = 22  # The set-up takes 59 calls, and a round 24 or more.
    for _ in range(10):
        calculator.seen = []
        with pytest.raises(pimdhma.RunError, match="out of time"):
            pimdhma.run(keys, "split.h5", atoms=cell, calculator=calculator)
    assert saved_step("split.h5") >= 4
    calculator.allowed = 10**9
    pimdhma.run(keys, "split.h5", atoms=cell, calculator=calculator)
    assert_same_bits("whole.h5", "split.h5")
    assert sorted(path.name for path in Path().iterdir()) == ["split.h5", "whole.h5"]


def test_a_stress_that_changed_between_starts_is_refused():
    cell, _ = solids.silicon()
    calculator = Interrupted(cell.repeat(2), 3.0)
    keys = deck(cells=2, temperature="900 K", beads=1, use=["cvir"], steps=2, seed=1)
    pimdhma.run(keys, "a.h5", atoms=cell, calculator=calculator)
    calculator.stress_offset = 1e-4  # eV/Å³
    with pytest.raises(pimdhma.InputError, match="another stress.*0.016 GPa"):
        pimdhma.run(keys | deck(steps=4), "a.h5", atoms=cell, calculator=calculator)
