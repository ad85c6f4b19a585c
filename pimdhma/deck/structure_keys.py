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
    Key("model.cutoff", _LENGTH, "Two atoms interact if their lattice sites lie within this distance",
        otherwise="3 sigma for Lennard-Jones; otherwise required", kinds=PAIR_KINDS),
    Key("model.epsilon", _ENERGY, "The depth of the Lennard-Jones well", 1.0, kinds=_LJ, reduced_default=True),
    Key("model.sigma", _LENGTH, "The Lennard-Jones diameter", 1.0, kinds=_LJ, reduced_default=True),
    Key("model.depth", _ENERGY, "The depth of the Morse well", kinds=_MORSE),
    Key("model.alpha", Real(units.INVERSE_LENGTH), "The decay constant of the Morse potential", kinds=_MORSE),
    Key("model.r0", _LENGTH, "The distance at which the Morse potential has its minimum", kinds=("morse",)),
    Key("model.table", FILE, "A file with columns of r and u(r), or a LAMMPS table", kinds=("table",)),
    Key("model.table_columns", _Columns(), "The columns that hold r and u, counted from 1",
        otherwise="needed only if a plain table has more than two columns", kinds=("table",)),
    Key("model.table_keyword", Text(), "The section of a LAMMPS table to read", otherwise="the file's only section",
        kinds=("table",)),
    Key("model.table_units", values.TableUnits(), 'The units of r and u, as in `["Å", "eV"]`',
        otherwise="required with physical units", kinds=("table",)),
]

STRUCTURE_KEYS = [
    Key("model.kind", Choice(KINDS), "The potential, or the source of the forces"),
    Key("model.omega", _FREQUENCY, "The frequency ω in U = m ω² x²/2 + k3 x³ + k4 x⁴", 1.0, kinds=_OSCILLATOR,
        reduced_default=True),
    Key("model.k3", Real(units.ENERGY_PER_LENGTH[3], "any"), "The cubic coefficient in that formula", 0.0,
        kinds=_OSCILLATOR),
    Key("model.k4", Real(units.ENERGY_PER_LENGTH[4], "any"), "The quartic coefficient in that formula", 0.0,
        kinds=_OSCILLATOR),
    Key("model.mass", Real(units.MASS), "The mass of the particle, or of every atom",
        otherwise="1 in reduced units; otherwise from the structure file or the element"),
    Key("model.masses.*", Real(units.MASS), "The mass of the species NAME, such as an isotope", otherwise="`mass`",
        kinds=CRYSTALS),
    Key("model.lattice", Choice(("fcc", "bcc", "hcp")),
        "A built-in lattice. The cell of fcc has 4 atoms, and those of bcc and hcp have 2",
        otherwise="fcc, unless there is a `structure`", kinds=CRYSTALS),
    Key("model.structure", FILE, "The file of the unit cell, in [any format that ASE reads](structures.md#formats)",
        otherwise="`lattice` is used", kinds=CRYSTALS),
    Key("model.format", Text(), 'The format of `structure`, by the name that ASE gives it, as in `"lammps-data"`',
        otherwise="recognised from the file's content and name", kinds=CRYSTALS),
    Key("model.cells", values.Cells(),
        "The [supercell](structures.md#supercells), as repeats of the unit cell or as a matrix whose rows are its "
        "edges", otherwise="set by `atoms`; otherwise 4 for a lattice and 1 for a file", kinds=CRYSTALS),
    Key("model.atoms", Count(2, 10**7),
        "Picks the most compact supercell that keeps the symmetry and has at most this many atoms",
        otherwise="`cells` is used", kinds=CRYSTALS),
    Key("model.density", Real(units.DENSITY),
        "The number of atoms per unit volume. The cell of a structure file is rescaled to it",
        otherwise="set by `lattice_constant` or by the file", kinds=CRYSTALS),
    Key("model.lattice_constant", Real(units.LENGTH, why_one="c follows from model.c_over_a, for hcp"),
        "The edge a of the cell of a built-in lattice", otherwise="set by `density`", kinds=CRYSTALS),
    Key("model.c_over_a", Real(), "The axial ratio c/a of hcp", otherwise="√(8/3)", kinds=CRYSTALS),
    Key("model.species", values.Names(),
        "For a built-in lattice, its element, or one element for each atom of its cell. For a file, [the element of "
        "each atom type](structures.md#elements-and-masses)", otherwise="X for a lattice; otherwise from the file",
        kinds=CRYSTALS),
    Key("model.relax", Switch(),
        "Moves the atoms to the nearest minimum of the energy before the run, at a fixed cell. A run with a "
        "surrogate does not use it", False, kinds=CRYSTALS),
    control("model.allow_unstable", Switch(),
            "Allows a lattice with imaginary phonons, which only its vibrations can stabilise", False, kinds=CRYSTALS),
    control("model.site_radius", Real(),
            "The run stops if an atom strays from its site by this fraction of the distance to the nearest other site",
            0.6, kinds=CRYSTALS),
    *PAIR_KEYS,
    Key("model.tail_correction", Switch(),
        "Adds the pairs beyond the cutoff to the energy and the pressure, as a sum over the static lattice", False,
        kinds=PAIR_KINDS),
    Key(BORN, FILE,
        "phonopy's file `BORN`, which gives [the LO-TO splitting](added-terms.md#born-charges) of a polar crystal",
        otherwise="LAMMPS's fixed charges, or none", kinds=CRYSTALS, role=Role.TERM, methods=(HMC,)),
    Key(ELECTRONS, FILE,
        "phonopy's file `fe-v.dat`, which gives [the free energy of a metal's electrons](added-terms.md#electrons)",
        otherwise="none", kinds=CRYSTALS, role=Role.TERM, methods=(HMC,)),
]
# fmt: on
