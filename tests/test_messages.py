"""What reaches the user: standard output, the wording of errors, and messages that many points share."""

import json
from pathlib import Path

import ase
import pytest
from support import cli, crystal, deck, hmc, oscillator, write

import pimdhma
from pimdhma.common.messages import said_once
from pimdhma.deck.values import Duration
from pimdhma.report.cells import heading
from pimdhma.report.plot_style import axis_label, plot_symbol
from pimdhma.report.tables import point_table, sweep_table, warning_lines

NOISY = """
import atexit, ctypes, os
from ase.calculators.emt import EMT

print("from Python")
os.system("echo from a child")
ctypes.CDLL(None).printf(b"from C\\\\n")
atexit.register(print, "at the exit")
"""


def copper(**keys):
    base = dict(kind="ase", calculator="ase.calculators.emt:EMT", species="Cu", lattice_constant="3.6 Å", cells=1)
    return deck(**(base | dict(temperature="300 K", method="phonon-hmc", steps=8) | keys))


def test_standard_output_is_json_whatever_a_calculator_prints():
    Path("noisy.py").write_text(NOISY)
    done = cli("check", write(copper(calculator="noisy:EMT")), "--json")
    assert json.loads(done.stdout)["atoms"] == 4
    assert all(words in done.stderr for words in ("from Python", "from a child", "from C", "at the exit"))


def test_python_errors_name_keywords_and_the_command_names_flags():
    pimdhma.run(oscillator(steps=200), "a.h5")
    for call, words in [
        (lambda: pimdhma.run(oscillator(k3=0.2), "a.h5"), "with `output`, or replace this one with overwrite=True"),
        (lambda: pimdhma.run(oscillator(), "b.h5", task=3), "^task=3: "),
        (lambda: pimdhma.run(oscillator(), "b.h5", walltime="soon"), '^walltime="soon": '),
        (lambda: pimdhma.analyze("a.h5", plot="x.doc"), '^plot="x.doc": '),
        (lambda: pimdhma.analyze("a.h5", molar=True), "^molar=True needs"),
        (lambda: pimdhma.export("a.h5"), "structure=FILE, phonopy=FILE"),
        (lambda: pimdhma.check("my--task.toml"), "my--task.toml"),
    ]:
        with pytest.raises(pimdhma.InputError, match=words):
            call()
    assert "Error: --molar needs" in cli("analyze", "a.h5", "--molar", status=2).stderr


def test_what_points_share_is_said_once():
    messages = [(name, "a: all") for name in "ABCDEF"] + [("A", "b: 1.5 of Cu2"), ("C", "b: 20 of Cu2")]
    messages += [("B", "b: 1.5 of Cu3"), *((name, "c: most") for name in "BCDEF")]
    assert said_once(messages, 6) == [
        "every point: a: all",
        "A: b: 1.5 of Cu2 (The same holds, with other numbers, at C.)",
        "B: b: 1.5 of Cu3",
        "B; C; D and 2 more points: c: most",
    ]
    results = [{"parameters": {"state.beads": beads}, "warnings": ["odd: so."]} for beads in (2, 4)]
    assert warning_lines(results) == "Warning at every point: odd: so."

    write(oscillator(k3=1.0, k4=0.3, use=["cvir"]), extra="[sweep]\nstate.temperature = [1, 2, 3]\nreplicas = 2\n")
    done = cli("check", "deck.toml", "--json")
    assert done.stderr.count("Warning at every point: second-well") == done.stderr.count("Warning") == 1
    assert len(json.loads(done.stdout)["warnings"]) == 3
    with pytest.raises(pimdhma.InputError) as refusal:
        sweep = {"sweep.state.temperature": [0.1, 0.2, 0.3], "sweep.model.density": [1.0, 0.6], "sweep.replicas": 2}
        pimdhma.check(crystal(**sweep))
    assert str(refusal.value).count("unstable:") == 1 and str(refusal.value).count("density=0.6") == 3


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("15 s", 15), ("2min", 120), ("1.5 Hours", 5400), ("1h 30m", 5400), ("2 d", 172800), ("1-00:00:05", 86405)],
)
def test_durations(text, seconds):
    assert Duration().clean(text, False) == seconds
    for wrong in (f"{text} x", f"-{text}", "15 fs"):
        with pytest.raises(ValueError, match="15 s"):
            Duration().clean(wrong, False)


def test_a_list_for_one_value_is_told_what_to_use():
    with pytest.raises(pimdhma.InputError, match=r"(?s)c_over_a.*hydrostatic.*\[sweep\]"):
        pimdhma.check(copper(lattice="hcp", lattice_constant=["3.2 A", "5.2 A"], pressure=["1 GPa"] * 3))


@pytest.mark.parametrize(("step", "is_advised"), [(None, True), ("0.03 Å", False)])
def test_an_unstable_lattice_names_a_longer_step_unless_it_has_one(step, is_advised):
    with pytest.raises(pimdhma.InputError, match="unstable") as refusal:
        pimdhma.check(copper(lattice="bcc", lattice_constant="2.86 Å", cells=2, difference_step=step))
    assert ('model.difference_step = "0.03 Å"' in str(refusal.value)) == is_advised


def test_an_unstable_sheet_is_not_blamed_on_its_vacuum():
    ase.Atoms("Ar", cell=[3.6, 3.6, 60], pbc=True).write("sheet.xyz")
    keys = deck(kind="lennard-jones", structure="sheet.xyz", cells=[4, 4, 1], epsilon="120 K", sigma="3.4 Å")
    with pytest.raises(pimdhma.InputError, match="^model: the lattice is mechanically unstable"):
        pimdhma.check(keys | deck(temperature="9 K", steps=100))


def test_every_expansion_says_whether_it_is_volumetric_or_linear():
    result = {"units": {"thermal_expansion": "1/K", "axial_expansion.c": "1/K"}}
    assert [heading(result, name) for name in result["units"]] == ["alpha, volumetric (1/K)", "alpha(c), linear (1/K)"]
    for molar in (False, True):
        assert [axis_label(plot_symbol(name), "1/K", molar) for name in result["units"]] == [
            r"$\alpha$, volumetric (K$^{-1}$)",
            r"$\alpha_{c}$, linear (K$^{-1}$)",
        ]


def test_a_table_explains_its_beads_unless_the_run_is_classical():
    quantum = pimdhma.run(hmc(oscillator()), "quantum.h5")
    classical = pimdhma.run(hmc(oscillator(lambda_star=0)), "classical.h5")
    assert point_table(quantum).splitlines()[2].endswith("bead correction  remaining bead error")
    for table in (point_table, lambda result: sweep_table([result, result])):
        assert "Beads are the copies" in table(quantum) and "bead correction" in table(quantum)
        assert "Beads are" not in table(classical) and "bead correction" not in table(classical)
