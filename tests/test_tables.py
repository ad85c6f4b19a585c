"""Pair tables in other programs' layouts, and with few digits."""

from pathlib import Path

import numpy as np
import plain
import pytest
from structure_texts import NEON, refused
from support import deck, plan_of

from pimdhma.common import units

NEON_PAIR = plain.lennard_jones(36.8 * units.KELVIN, 2.789)
CRYSTAL = NEON | dict(species="Ne", lattice_constant="4.464 Å", cells=2)


def error_of_frequency(text, **keys):
    Path("ne.table").write_text(text)
    tabulated = dict(kind="table", table="ne.table", table_units=["Å", "eV"], epsilon=None, sigma=None)
    return abs(plan_of(deck(**CRYSTAL | tabulated | keys)).frequencies[0] / plan_of(deck(**CRYSTAL)).frequencies[0] - 1)


def table(pattern, count=301, power=1, potential=NEON_PAIR):
    distances = np.linspace(2**power, 8**power, count) ** (1 / power)
    return "".join(pattern.format(n=n, r=r, u=potential(r)) + "\n" for n, r in enumerate(distances, 1))


SECTION = "NE\nN 301\n\n" + table("{n} {r} {u} 0")
OTHER = "AR\nN 301 R 2 8 FPRIME 0 0\n\n" + table("{n} {r} 1 0")


def test_lammps_tables():
    assert error_of_frequency("# UNITS: metal\n\n" + SECTION) < 1e-6
    assert error_of_frequency(f"{OTHER}\n{SECTION}", table_keyword="NE") < 1e-6
    assert error_of_frequency("NE\nN 601 RSQ 2 8\n\n" + table("{n} {r:.2f} {u} 0", 601, 2)) < 1e-6


def test_the_deck_chooses_columns():
    assert error_of_frequency("u,note,r\n" + table("{u},ok,{r}"), table_columns=[3, 1]) < 1e-6


BAD = {
    "sections AR, NE; name one in model.table_keyword": (OTHER + SECTION, {}),
    "sections NE; name one": (SECTION, dict(table_keyword="AR")),
    "says N 300, but has 301": (SECTION.replace("N 301", "N 300"), {}),
    "BITMAP": (SECTION.replace("N 301", "N 301 BITMAP 2 8"), {}),
    "in Å and kcal/mol": ("# DATE: 2020-01-01 UNITS: real\n" + SECTION, {}),
    "choose them with model.table_columns": (table("{r} {u} 0"), {}),
    "with columns 1 and 4": (table("{r} {u} 0"), dict(table_columns=[1, 4])),
    "expected a full row": (table("{r},,{u},0"), dict(table_columns=[1, 3])),
    "with decimal points": (table("{r:.3f};{u:.9f}").replace(".", ","), dict(table_columns=[1, 2])),
    "counted from 1": (SECTION, dict(table_columns=[2, 2])),
    "has too few digits": (table("{r:.4f} {u:.4f}", 3001), {}),
    "too few digits: their rounding": (table("{r:.4f} {u:.3f}", 41), {}),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_table_is_refused_with_the_cause(cause):
    with refused(cause):
        error_of_frequency(BAD[cause][0], **BAD[cause][1])


@pytest.mark.parametrize("count", [301, 1000, 3001])
@pytest.mark.parametrize("pattern", ["{r:f} {u:f}", "{r:g} {u:g}", "{r:.4f} {u}"])
def test_a_table_with_six_digits_works(pattern, count):
    assert error_of_frequency(table(pattern, count)) < 3e-3


def test_short_numbers_that_are_exact_are_not_smoothed():
    Path("t").write_text(table("{r:.2f} {u:.4f}", 601, potential=lambda r: (r - 3) ** 2))
    keys = dict(kind="table", table="t", table_units=["Å", "eV"], epsilon=None, sigma=None, cutoff="4 Å")
    potential = plan_of(deck(**CRYSTAL | keys)).system.interactions[0].potential
    assert potential.evaluate(np.array([9.5]), None)[2] == pytest.approx(2 * 9.5, rel=1e-8)
