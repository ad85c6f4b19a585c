"""The folders of `kind = "files"`: the deck's keys, the round trip of one batch, commands, and the warnings."""

import gzip
import os
import shutil
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from dft_texts import do_job
from support import deck, wait_until, write

from pimdhma import InputError, Stopped, Waiting
from pimdhma.builders.system import build_system
from pimdhma.deck.load import load_text
from pimdhma.driver.inputs import load
from pimdhma.forces.batches import Answer, Call
from pimdhma.forces.files import FolderAnswerer
from pimdhma.forces.files_warnings import facts_warnings
from pimdhma.formats.atoms import to_atoms
from pimdhma.parallel.stopping import Stop

POTCAR = " TITEL  = PAW_PBE Cu 22Jun2005\n secret 1.234\n End of Dataset\n TITEL  = PAW_PBE Au 04Oct2007\n"
VASP = dict(template="dft", input_file="POSCAR", result_file="vasprun.xml")


@pytest.fixture(autouse=True)
def _template():
    Path("dft/bin").mkdir(parents=True)
    files = {"INCAR": "ENCUT = 400\nNELM = 40\n", "POTCAR": POTCAR, "bin/job": "#!/bin/sh\n", "vasprun.xml": "a trial"}
    for name, text in files.items():
        Path("dft", name).write_text(text)
    ase.io.write("alloy.extxyz", bulk("AuCu", "cesiumchloride", 3.1))


def files_deck(**keys):
    base = dict(kind="files", structure="alloy.extxyz", cells=[2, 2, 1], temperature="300 K")
    return load(write(deck(**base | {"surrogate.calls": 100} | keys)))


class Batch:
    """Rattled and strained cells, and the answers to them that a run would have stored."""

    def __init__(self, loaded, count, seed=0):
        self.deck, self.structure, self.answers, self.truth = loaded, build_system(loaded).structure, {}, {}
        for number in range(1, count + 1):
            atoms = self.truth[number] = to_atoms(self.structure)
            atoms.set_cell(atoms.cell @ [[1, 0.01 * number, 0], [0, 1, 0], [0.02, 0, 1]], scale_atoms=True)
            atoms.rattle(0.05, seed=100 * seed + number)
            atoms.calc = EMT()

    def go(self, stop=None):
        """Returns Waiting, if it is raised."""
        calls = [Call(n, atoms.cell.array, atoms.positions) for n, atoms in self.truth.items() if n not in self.answers]
        try:
            for call, answer in FolderAnswerer(self.deck, self.structure, Path("jobs"), stop or Stop()).answer(
                calls, 70
            ):
                self.answers[call.number] = answer
        except Waiting as error:
            return error

    def assert_right(self, numbers):
        for number in numbers:
            answer, atoms = self.answers[number], self.truth[number]
            assert answer.energy == pytest.approx(atoms.get_potential_energy(), abs=1e-6)
            np.testing.assert_allclose(answer.forces, atoms.get_forces(), atol=1e-6)
            np.testing.assert_allclose(answer.virial, atoms.get_stress(voigt=False) * atoms.get_volume(), atol=1e-5)


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in Path(folder).rglob("*") if path.is_file()}


def test_good_results_are_kept_and_only_the_bad_ones_wait():
    batch = Batch(files_deck(**VASP), 7)
    waiting = batch.go()
    assert waiting.waiting == [f"jobs/000{n}" for n in range(1, 8)] and not waiting.rejected
    assert "7 jobs wait in jobs (0001-0007); about 70 more" in str(waiting)
    assert Path("jobs/0003/POTCAR").read_text() == POTCAR and os.access("jobs/0003/bin/job", os.X_OK)

    for number in (6, 2, 3):
        do_job(f"jobs/000{number}", "POSCAR", "vasprun.xml")
    whole = Path("jobs/0003/vasprun.xml").read_bytes()
    Path("jobs/0003/vasprun.xml").write_bytes(whole[:2000])
    shutil.copy("jobs/0002/vasprun.xml", "jobs/0004")
    do_job("jobs/0005", "POSCAR", "vasprun.xml", iterations=40)
    before, waiting = contents("jobs"), batch.go()
    assert sorted(batch.answers) == [2, 6] and [folder[-1] for folder in waiting.waiting] == list("13457")
    for folder, word in {"jobs/0003": "truncated", "jobs/0004": "another geometry", "jobs/0005": "unconverged"}.items():
        assert word in waiting.rejected[folder] and f"{folder}: {waiting.rejected[folder]}" in str(waiting)
    assert len(waiting.rejected) == 3 and str(batch.go()) == str(waiting) and contents("jobs") == before

    Path("jobs/0003/vasprun.xml.gz").write_bytes(gzip.compress(whole))
    Path("jobs/0005/SKIP").write_text("never\nconverges")
    shutil.rmtree("jobs/0004")
    assert batch.go().waiting == ["jobs/0001", "jobs/0004", "jobs/0007"]
    for number in (1, 4, 7):
        do_job(f"jobs/000{number}", "POSCAR", "vasprun.xml", cutoff=300 if number == 4 else 400)
    assert batch.go() is None
    batch.assert_right([1, 2, 3, 4, 6, 7])
    assert np.isnan(batch.answers[5].energy) and batch.answers[5].facts == {"failed": "never converges"}
    settings, skipped = facts_warnings(batch.answers)
    assert 'cutoff is "ENCUT = 300" in 0004, and "ENCUT = 400" in the other 5' in settings
    assert "1 of 7 calls gave no answer (0005)" in skipped


def test_the_folders_of_another_run_are_set_aside_and_not_read():
    Batch(files_deck(**VASP), 1).go()
    do_job("jobs/0001", "POSCAR", "vasprun.xml")
    Path("dft/INCAR").write_text("# the same calculation\nNELM = 200; ALGO = All\nENCUT = 400\n")
    assert Batch(files_deck(**VASP), 1).go() is None
    Path("dft/INCAR").write_text("ENCUT = 500\n")
    assert Batch(files_deck(**VASP), 1).go().waiting and "500" in Path("jobs/0001/INCAR").read_text()
    do_job("jobs/0001", "POSCAR", "vasprun.xml")
    assert not Batch(files_deck(**VASP), 1, seed=1).go().rejected
    assert len(list(Path("jobs-replaced").glob("0001-*/vasprun.xml"))) == 2


def test_the_deck_holds_the_template_but_no_licensed_file():
    shutil.copy("dft/POTCAR", "dft/potentials")
    loaded = files_deck(**VASP)
    assert set(loaded.files) == {"alloy.extxyz", "dft/INCAR", "dft/POTCAR", "dft/potentials", "dft/bin/job"}
    assert not any(b"secret" in content for content in loaded.files.values())
    shutil.rmtree("dft")
    stored = load_text(loaded.to_toml(), archived=loaded.files)
    assert stored.meaning("model.template") == loaded.meaning("model.template")
    with pytest.raises(InputError, match="dft/POTCAR is missing"):
        Batch(stored, 1).go()
    assert not Path("jobs/0001").exists()


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        (dict(input_file="cell.cif"), "POSCAR, pw.in or geometry.in"),
        (dict(input_file="pw.in", template="dft"), "your own pw.in"),
        ({"surrogate.calls": None}, "needs a surrogate"),
        (dict(template="nowhere"), "no folder nowhere"),
        (dict(template="."), "a folder of its own"),
        (dict(result_file="../OUTCAR"), "within the folder"),
        (dict(result_file="structure.extxyz"), "the same as"),
    ],
)
def test_faults_of_the_keys(keys, fault):
    with pytest.raises(InputError, match=fault):
        files_deck(**keys)


def with_ready_results(count, **keys):
    """A batch whose folders each hold a file `ready`, for a shell command to hand in."""
    Batch(files_deck(), count).go()
    for folder in Path("jobs").iterdir():
        do_job(folder, "structure.extxyz", "result.extxyz")
        (folder / "result.extxyz").rename(folder / "ready")
    return Batch(files_deck(**keys), count)


def test_a_command_runs_jobs_side_by_side_and_a_failure_costs_only_its_own():
    # The first two jobs each wait until both have started.
    command = "touch started; until [ -e ../0001/started -a -e ../0002/started ]; do sleep 0.01; done; "
    command += "cp ready result.extxyz"
    batch = with_ready_results(4, command=command, workers=2, timeout=60)
    Path("jobs/0002/result.extxyz").write_text("8\n")
    Path("jobs/0003/ready").rename("held")
    waiting = batch.go()
    assert waiting.waiting == ["jobs/0003"] and 'status 1 ("cp: ' in waiting.rejected["jobs/0003"]
    Path("held").rename("jobs/0003/ready")
    assert batch.go() is None and Path("jobs/0002/result.extxyz.rejected").exists()
    batch.assert_right([1, 2, 3, 4])


def test_a_command_that_always_fails_is_not_tried_on_every_job():
    waiting = Batch(files_deck(command="no-such-program"), 9).go()
    assert (
        len(waiting.waiting) == 9 and len(waiting.rejected) == 4 and "0001-0004: model.command exited" in str(waiting)
    )


def test_a_timeout_or_a_stop_ends_the_job():
    command = "echo $$ > pid; exec sleep 60"
    assert "longer than model.timeout" in Batch(files_deck(command=command, timeout=0.2), 1).go().rejected["jobs/0001"]
    batch = Batch(files_deck(command=command), 1)
    with pytest.raises(Stopped):
        batch.go(Stop(1.0))
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path("jobs/0001/pid").read_text()), 0)


@pytest.mark.skipif(not shutil.which("flock"), reason="needs the flock command")
def test_a_job_that_outlived_its_run_is_waited_for():
    batch = with_ready_results(1, command="touch twice")
    with subprocess.Popen(
        ["flock", "command.log", "-c", "touch held; sleep 0.5; cp ready result.extxyz"], cwd="jobs/0001"
    ):
        wait_until(Path("jobs/0001/held").exists)
        assert batch.go() is None and not Path("jobs/0001/twice").exists()


def test_a_moment_that_jumps_is_told_from_one_that_varies():
    def warnings(moments):
        facts = [{"moments": {"total": moment}} for moment in moments]
        return facts_warnings({number: Answer(0.0, None, None, each) for number, each in enumerate(facts, 1)})

    random = np.random.default_rng(1)
    assert not any(warnings(random.normal(120, 2, 100)) for _ in range(100))
    assert not warnings([2.0, -2.0, 2.01, 0.02 - 2])
    moments = random.normal(35, 0.2, 40)
    moments[[6, 30]] += [-4.4, 3]
    assert "in 0007, 0031, so" in warnings(moments)[0]
    assert "in 0001-0003, so" in warnings([0, 0, 0, 2, 2, 2])[0]
