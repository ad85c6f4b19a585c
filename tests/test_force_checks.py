"""Wrong forces are refused, sound ones never are, and a source leaves nothing behind."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from calculators import Flawed, GivesUp, Vectorised
from support import BIN, ROOT, deck, start, wait_until, write

import pimdhma
from pimdhma.builders.system import build_system
from pimdhma.common.arrays import rms
from pimdhma.deck.lammps_commands import potential_folders
from pimdhma.driver.inputs import load
from pimdhma.forces import verify
from pimdhma.forces.calculator import CalculatorEngine
from pimdhma.forces.connect import connect
from pimdhma.forces.hosting import InlineSource
from pimdhma.forces.pool import ForcePool
from pimdhma.formats.atoms import to_atoms
from pimdhma.parallel.stopping import Stop

ALUMINIUM = dict(kind="ase", species="Al", lattice_constant="4 Å", cells=2, temperature="300 K", beads=2, steps=4)
STRAINED = {"run.method": "phonon-hmc", "state.pressure": "0 GPa", "use": None, "steps": 100}
LAMMPS = f"{BIN / 'lmp'} -in client.lmp -var socket {{socket}} -log none -screen none"
CLIENT = f"{sys.executable} {ROOT / 'tests' / 'socket_client.py'} {{socket}}"


@pytest.fixture(autouse=True)
def _own_folders(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    monkeypatch.setenv("LAMMPS_POTENTIALS", str(potential_folders()[-1]))


def aluminium(calculator="calculators:Flawed", options=(), **keys):
    named = {f"model.calculator_options.{name}": value for name, value in dict(options).items()}
    return deck(**ALUMINIUM | dict(calculator=calculator, use=["cvir"], seed=1) | keys) | named


def proved(calculator, **keys):
    """In this process, which is quicker."""
    loaded = load(aluminium(**keys))
    structure = build_system(loaded).structure
    source = InlineSource(CalculatorEngine(calculator, structure, loaded["model.stress"]), 1)
    pool = ForcePool([source], Stop(), None, loaded["model.stress"])
    verify.verify(loaded, structure, pool)
    assert (
        0 <= pool.calls - verify.verification_calls(loaded, structure) <= 5 * bool(pool.warnings)
        and pool.call_seconds > 0
    )
    return pool, structure


def at_sites(keys, moves=0.0):
    """The structure, and what the deck's own source gives for it."""
    loaded = load(keys)
    structure = build_system(loaded).structure
    with connect(loaded, structure, Stop(), 1) as pool:
        assert pool.calls == verify.verification_calls(loaded, structure)
        return structure, *pool.evaluate(structure, np.atleast_2d(moves * structure.root_masses))


@pytest.mark.parametrize("keys", [{}, STRAINED], ids=["fixed cell", "strained"])
@pytest.mark.parametrize(
    ("options", "noise"),
    [
        ({}, (0, 0)),
        (dict(fault="single"), (1e-8, 1e-5)),
        (dict(fault="single", offset=-3e5), (1e-8, 1e-5)),
        (dict(fault="digits", size=5), (2e-6, 4e-6)),
        (dict(fault="pulay", size=0.02), (0, 0)),
        *((dict(fault="noise", size=size, seed=n), (0.8 * size, 1.2 * size)) for n, size in enumerate([1e-4, 1e-2])),
    ],
)
def test_sound_calculators_pass_and_their_noise_is_measured(options, noise, keys):
    assert noise[0] <= proved(Flawed(**options), **keys)[0].force_noise <= noise[1]


@pytest.mark.parametrize(
    ("options", "keys", "words"),
    [
        (dict(fault="forces", size=1.05), {}, "forces match the change in energy"),
        (dict(fault="forces", size=-1), {}, "forces match the change in energy"),
        (dict(fault="forces", size=0), {}, "32 of 32 atoms feel no force"),
        (dict(fault="cluster"), {}, "supercell is periodic"),
        (dict(fault="stress", size=-1), {}, "stress matches"),
        (dict(fault="stress", size=160.2), {}, "stress matches"),
        (dict(fault="stress", size=0.5), {}, "stress matches"),
        (dict(fault="single", offset=-1000), dict(derivatives="finite-difference"), "single precision"),
    ],
)
def test_wrong_calculators_are_refused_unless_the_deck_insists(options, keys, words):
    with pytest.raises(pimdhma.InputError, match=words):
        proved(Flawed(**options), **keys)
    assert proved(Flawed(**options), **keys, verify=False)[0].calls == 8


def test_exact_energies_may_be_differenced_and_noisy_forces_get_advice(caplog):
    proved(EMT(), derivatives="finite-difference")
    assert not caplog.messages
    proved(Flawed("noise", 3e-3))
    step = re.search("raise model.difference_step to (.* Å)", caplog.text)[1]
    assert not proved(Flawed("noise", 3e-3), difference_step=step)[0].warnings
    of_hmc = proved(Flawed("noise", 3e-3), **STRAINED)[0].warnings[0]  # Its sampled derivatives ignore the step.
    assert of_hmc.startswith("noisy-forces") and "tighten the convergence" in of_hmc and "difference_step" not in of_hmc


def test_a_small_factor_in_the_stress_is_not_taken_for_a_sharp_cutoff():
    [warning] = proved(Flawed("stress", 1.08))[0].warnings
    assert "wrong factor in the stress" in warning


@pytest.mark.parametrize("wrap", [lambda inner: inner, lambda inner: SumCalculator([inner])], ids=["plain", "wrapped"])
def test_a_result_that_did_not_converge_is_tried_again_and_never_used(wrap):
    structure = build_system(load(aluminium(cells=1))).structure
    positions = structure.sites + np.random.default_rng(0).normal(0, 0.03, (1, 4, 3))

    def forces(calculator):
        return CalculatorEngine(calculator, structure, True).calculate(structure.supercell, positions)[1]

    np.testing.assert_allclose(forces(wrap(GivesUp([1, 2]))), forces(EMT()), atol=1e-12)
    with pytest.raises(pimdhma.RunError, match="did not converge, in 3 tries"):
        forces(wrap(GivesUp([1, 2, 3])))


def test_a_flat_stress_is_read_and_one_that_is_zero_or_absent_gives_no_pressure():
    pool, structure = proved(Flawed("flat"))
    atoms, still = to_atoms(structure), np.zeros((1, structure.coordinates))
    atoms.calc = EMT()
    expected = atoms.get_stress(voigt=False) * atoms.cell.volume
    np.testing.assert_allclose(pool.evaluate(structure, still)[2][0], expected, atol=1e-10)
    for calculator, keys in ((Flawed("stress", 0), {}), (Flawed("no-stress"), {}), (EMT(), dict(stress=False))):
        assert np.isnan(proved(calculator, **keys)[0].evaluate(structure, still)[2]).all()
    assert "pressure" not in pimdhma.run(aluminium("calculators:sum_without_stress"), "a.h5")["estimators"]["cvir"]


def test_workers_that_disagree_are_refused(monkeypatch):
    monkeypatch.setenv("FIRST_WORKER_MARK", os.path.abspath("mark"))
    with pytest.raises(pimdhma.InputError, match="all workers agree"):
        at_sites(aluminium(options={"fault": "second-worker"}, workers=2))


@pytest.mark.parametrize("directory", [".", "kept", "{tmp}/decks/kept"])
def test_wrapped_calculators_share_no_files_and_relative_paths_work(directory, tmp_path):
    for folder in ("decks/kept", "scratch"):
        os.makedirs(folder)
    Path("scale").write_text("2")
    for stale in ("decks/positions.npy", "decks/kept/positions.npy"):
        Path(stale).write_text("from an earlier calculation")
    options = {"scale": "../scale", "directory": directory.format(tmp=tmp_path)}
    name = write(aluminium("calculators:wrapped_files", options, workers=2, scratch="../scratch"), "decks/deck.toml")
    moves = 0.03 * np.random.default_rng(0).normal(size=(6, 96))
    structure, energies, *_ = at_sites(name, moves)
    atoms = to_atoms(structure)
    atoms.calc = EMT()
    for move, energy in zip(moves, energies, strict=True):
        atoms.positions = (structure.sites + move.reshape(-1, 3))[structure.user_order]
        assert energy == pytest.approx(2 * atoms.get_potential_energy())
    assert not os.listdir("scratch") and {path.stat().st_size for path in Path("decks").rglob("*.npy")} == {27}


def test_ases_lammpsrun_works():
    options = {"command": str(BIN / "lmp"), "pair_style": "eam/alloy", "pair_coeff": ["* * Al_zhou.eam.alloy Al"]}
    energy = at_sites(aluminium("ase.calculators.lammpsrun:LAMMPS", options, lattice_constant="4.08 Å"))[1]
    assert energy[0] / 32 == pytest.approx(-3.579991, abs=1e-6)


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout.strip()
    return state[:1] not in ("", "Z")


@pytest.mark.parametrize(("ending", "status"), [(signal.SIGTERM, 75), (signal.SIGKILL, -9), (None, 1)])
def test_a_calculators_program_and_folder_end_with_the_run(ending, status):
    os.mkdir("scratch")
    note = Path("note").absolute()
    keys = aluminium("calculators:WithChild", {"note": str(note)}, scratch="scratch", timeout=None if ending else 1)
    run = start("run", write(keys))
    wait_until(lambda: note.exists() and note.read_text())
    if ending:
        run.send_signal(ending)
    run.communicate(timeout=60)
    wait_until(lambda: not is_running(note.read_text().strip()), 20)
    assert run.returncode == status and not os.listdir("scratch")


def through_socket(command, **keys):
    return aluminium(None, kind="socket", command=command, **keys)


def test_a_client_gets_the_inverse_cell_the_bead_index_and_no_drift():
    keys = through_socket(CLIENT, lattice="hcp", lattice_constant="3 Å", cells=[3, 3, 2])
    moves = 0.03 * np.random.default_rng(0).normal(size=(3, 108))
    structure, energies, forces, virials = at_sites(keys, moves + np.tile([70.0, -50.0, 30.0], 36))
    positions = structure.sites + moves.reshape(3, -1, 3)
    expected = Vectorised().calculate_batch(to_atoms(structure), positions)
    np.testing.assert_allclose(energies, expected["energy"], rtol=1e-6)
    np.testing.assert_allclose(forces * structure.root_masses, expected["forces"].reshape(3, -1), atol=1e-6)
    np.testing.assert_allclose(virials, expected["stress"] * structure.volume, atol=1e-5)
    np.testing.assert_allclose(
        np.loadtxt("seen")[-3:], [[n, *structure.sites.mean(axis=0)] for n in range(3)], atol=1e-6
    )


def test_a_signal_does_not_wait_for_a_client_that_is_slow_to_start():
    run = start("run", write(through_socket(CLIENT + " slow")))
    wait_until(Path("seen").exists)
    run.send_signal(signal.SIGTERM)
    assert "stopped by SIGTERM" in run.communicate(timeout=50)[1] and run.returncode == 75


def lammps_client(*box):
    potential = ["pair_style eam/alloy", "pair_coeff * * Al_zhou.eam.alloy Al"]
    lines = ["units metal", "atom_modify map array", *box, *potential, "fix 1 all ipi ${socket} 0 unix", "run 10000"]
    Path("client.lmp").write_text("\n".join(lines) + "\n")


def fcc_box(shape, cells):
    tilts = " 0 0 0" * (shape == "prism")
    region = f"region box {shape} 0 {cells[0]} 0 {cells[1]} 0 {cells[2]}{tilts}"
    return ["lattice fcc 4", region, "create_box 1 box", "create_atoms 1 box"]


def test_a_lammps_client_with_too_few_atoms_is_refused_and_the_cell_counts_mend_it():
    lammps_client(*fcc_box("prism", [2, 2, 2]))
    with pytest.raises(pimdhma.InputError, match="16 of 48 atoms feel no force.*{cells}"):
        at_sites(through_socket(LAMMPS, cells=[3, 2, 2]))
    lammps_client(*fcc_box("prism", ["${nx}", "${ny}", "${nz}"]))
    counts = " -var nx {nx} -var ny {ny} -var nz {nz}; echo {cells} > counts; cp {structure} given.extxyz"
    structure, energy, *_ = at_sites(through_socket(LAMMPS + counts, cells=[3, 2, 2], lattice_constant="4.08 Å"))
    assert energy[0] / 48 == pytest.approx(-3.579991, abs=1e-4) and Path("counts").read_text() == "3 2 2\n"
    np.testing.assert_allclose(ase.io.read("given.extxyz").positions, to_atoms(structure).positions, atol=1e-7)


def test_a_lammps_client_that_drops_the_tilt_is_refused_and_the_data_file_mends_it():
    ase.io.write("tilted.extxyz", ase.build.bulk("Al", a=4.08))
    crystal = dict(species=None, lattice_constant=None, structure="tilted.extxyz")
    lammps_client(*fcc_box("block", [2, 1, 1]))
    with pytest.raises(pimdhma.InputError, match="supercell is periodic.*prism"):
        at_sites(through_socket(LAMMPS, **crystal))
    lammps_client("read_data ${data}")
    moves = 0.05 * np.random.default_rng(0).normal(size=24)
    served = at_sites(through_socket(LAMMPS + " -var data {lammps_data}", **crystal), moves)
    commands = Path("client.lmp").read_text().splitlines()[3:5]
    library = at_sites(aluminium(None, kind="lammps", commands=commands, **crystal), moves)
    for found, expected in zip(served[1:], library[1:], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_an_orthogonal_box_serves_a_cubic_cell_only_if_it_is_never_strained():
    lammps_client(*fcc_box("block", [2, 2, 2]))
    assert at_sites(through_socket(LAMMPS, lattice_constant="4.08 Å"))[1][0] / 32 == pytest.approx(-3.58, abs=1e-4)
    with pytest.raises(pimdhma.InputError, match="strained supercell is periodic.*prism"):
        at_sites(through_socket(LAMMPS, **STRAINED))


def test_the_root_mean_square_is_over_every_component():
    assert rms(np.array([[3.0, -4.0], [0.0, 0.0]])) == 2.5
