"""The keys of wells, structures and pair potentials."""

from typing import Any

from pimdhma.common import units
from pimdhma.deck import values
from pimdhma.deck.key import BORN, CRYSTALS, ELECTRONS, HMC, KINDS, PAIR_KINDS, Key, Role, control
from pimdhma.deck.values import FILE, Choice, Count, Real, Switch, Text

_ENERGY, _LENGTH, _FREQUENCY = Real(units.ENERGY), Real(units.LENGTH), Real(units.FREQUENCY)
_OSCILLATOR, _LJ, _MORSE = ("oscillator",), ("lennard-jones",), ("morse", "morse-bond")


class _Columns(values.ValueType):
    label = "two whole numbers"

    def clean(self, value: Any, physical: bool) -> list[int]:
        if not (isinstance(value, list) and len(value) == 2 and value[0] != value[1]):
            raise ValueError("must be the columns of r and u, counted from 1, as in [1, 3]")
        return [Count(1, 10**6).clean(column, physical) for column in value]


# fmt: off
# These may also stand in [model.pairs.A-B], for one pair of species.
PAIR_KEYS = [
    Key("model.cutoff", _LENGTH, "Pairs whose lattice sites lie within this distance interact",
        otherwise="3 sigma for Lennard-Jones; else required", kinds=PAIR_KINDS),
    Key("model.epsilon", _ENERGY, "Lennard-Jones well depth", 1.0, kinds=_LJ, reduced_default=True),
    Key("model.sigma", _LENGTH, "Lennard-Jones diameter", 1.0, kinds=_LJ, reduced_default=True),
    Key("model.depth", _ENERGY, "Morse well depth", kinds=_MORSE),
    Key("model.alpha", Real(units.INVERSE_LENGTH), "Morse decay constant", kinds=_MORSE),
    Key("model.r0", _LENGTH, "Distance of the Morse minimum", kinds=("morse",)),
    Key("model.table", FILE, "Columns of r and u(r), or a table of LAMMPS", kinds=("table",)),
    Key("model.table_columns", _Columns(), "Which columns are r and u, counted from 1",
        otherwise="the table has just those two, or is LAMMPS's", kinds=("table",)),
    Key("model.table_keyword", Text(), "Which section of a LAMMPS table", otherwise="its only one", kinds=("table",)),
    Key("model.table_units", values.TableUnits(), 'Units of the two columns, as in `["Å", "eV"]`',
        otherwise="required with physical units", kinds=("table",)),
]

STRUCTURE_KEYS = [
    Key("model.kind", Choice(KINDS), "The model"),
    Key("model.omega", _FREQUENCY, "ω in U = m ω² x²/2 + k3 x³ + k4 x⁴", 1.0, kinds=_OSCILLATOR,
        reduced_default=True),
    Key("model.k3", Real(units.ENERGY_PER_LENGTH[3], "any"), "Cubic coefficient", 0.0, kinds=_OSCILLATOR),
    Key("model.k4", Real(units.ENERGY_PER_LENGTH[4], "any"), "Quartic coefficient", 0.0, kinds=_OSCILLATOR),
    Key("model.mass", Real(units.MASS), "Mass of the particle, or of every atom",
        otherwise="1 in reduced units; else from the structure file or the element"),
    Key("model.masses.*", Real(units.MASS), "Mass of one species", otherwise="`mass`", kinds=CRYSTALS),
    Key("model.lattice", Choice(("fcc", "bcc", "hcp")), "A lattice of 4, 2 or 2 atoms in a cell",
        otherwise="fcc, unless there is a `structure`", kinds=CRYSTALS),
    Key("model.structure", FILE, "The unit cell, in any format that ASE reads", otherwise="use `lattice`",
        kinds=CRYSTALS),
    Key("model.format", Text(), 'The format of `structure`, by the name that ASE gives it, as in `"lammps-data"`',
        otherwise="told from its content and name", kinds=CRYSTALS),
    Key("model.cells", values.Cells(), "Repeats of the unit cell, or rows that give the supercell's edges in its edges",
        otherwise="use `atoms`; else 4 for a lattice, 1 for a file", kinds=CRYSTALS),
    Key("model.atoms", Count(2, 10**7), "The most atoms of a compact supercell that keeps the symmetry",
        otherwise="use `cells`", kinds=CRYSTALS),
    Key("model.density", Real(units.DENSITY), "Atoms in unit volume; rescales a structure file",
        otherwise="use `lattice_constant`, or the file's", kinds=CRYSTALS),
    Key("model.lattice_constant", Real(units.LENGTH, why_one="c follows from model.c_over_a, for hcp"),
        "The edge a of a lattice's cell", otherwise="use `density`", kinds=CRYSTALS),
    Key("model.c_over_a", Real(), "Axial ratio of hcp", otherwise="√(8/3)", kinds=CRYSTALS),
    Key("model.species", values.Names(), 
        "A lattice's element, or one for each atom of its cell; for a file, one for each of its types",
        otherwise="X, or the file's", kinds=CRYSTALS),
    Key("model.relax", Switch(), "Move the sites to the nearest minimum first, at a fixed cell", False,
        kinds=CRYSTALS),
    control("model.allow_unstable", Switch(), "Run a lattice that only vibration stabilises", False,
             kinds=CRYSTALS),
    control("model.site_radius", Real(),
             "An atom has left its site at this fraction of the distance to the nearest site", 0.6, kinds=CRYSTALS),
    *PAIR_KEYS,
    Key("model.tail_correction", Switch(), "Add the static lattice sum beyond the cutoff to E and P", False,
        kinds=PAIR_KINDS),
    Key(BORN, FILE, "phonopy's `BORN`, for [the LO-TO splitting](added-terms.md#born-charges)",
        otherwise="LAMMPS's fixed charges, or none", kinds=CRYSTALS, role=Role.TERM, methods=(HMC,)),
    Key(ELECTRONS, FILE, "phonopy's `fe-v.dat`, for [a metal's electrons](added-terms.md#electrons)",
        otherwise="none", kinds=CRYSTALS, role=Role.TERM, methods=(HMC,)),
]
# fmt: on
