"""Compares what the LAMMPS library holds, once the commands have run, with the crystal. It takes no force call.

What contradicts the crystal is always refused. What only cannot be shown to be safe passes with model.verify = false.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.common.errors import InputError
from pimdhma.deck.key import HMC
from pimdhma.deck.lammps_commands import OUR_COMMANDS
from pimdhma.forces import lammps_styles as styles
from pimdhma.forces.lammps_data import elements_of
from pimdhma.forces.lammps_input import UNNAMED, LammpsInput, check_claims, types_mend
from pimdhma.forces.lammps_layers import nearest_namesake
from pimdhma.forces.lammps_script import ACCELERATED, Claim, Script
from pimdhma.forces.source import triangular
from pimdhma.formats.elements import element_of, standard_mass, symbol_of_mass
from pimdhma.harmonic.symmetry import Symmetry

NO_CHARGES = (
    "the charges are missing: the potential has a Coulomb term, but all are zero",
    'give them, as in "set type 1 charge 2.0", or in the structure file',
)
_INFO = "pimdhma-fixes.txt"
_SAME_MASS, _ROUNDED_MASS = 2e-4, 2e-3  # editions of the standard weights; and 16 for oxygen or 35.5 for chlorine
_NET_CHARGE = 0.05  # of the sum of the charges' sizes: more than rounding or one charged defect
_ANIONS = ("F", "O", "Cl", "Br", "I")  # The first of these that an ionic crystal has is negative.
_NOBLE_GASES = {"He", "Ne", "Ar", "Kr", "Xe"}
_FELT_RANGE = 0.8  # of an interlayer cutoff: beyond it the taper leaves under 4% of a term that is already small
_DRIP_CUTOFF = 12.0  # Å, as published; the other styles take theirs as an argument
_CHANGING = re.compile(r"\b(step|time|elapsed|elaplong|cpu|ramp|random|normal|[sc]wiggle|vdisplace|stagger|stride)\b")


@dataclass(frozen=True)
class Held:
    """The library's atoms, in the order in which it stores them."""

    ids: Ints
    types: Ints
    charges: Floats
    molecules: Ints
    positions: Floats
    box: Any

    @classmethod
    def by(cls, lammps: Any) -> "Held":
        count = lammps.extract_setting("nlocal")

        def column(name: str) -> Any:
            values = lammps.numpy.extract_atom(name) if count else None
            return np.zeros(count) if values is None else np.array(values[:count])

        return cls(*map(column, ("id", "type", "q", "molecule", "x")), lammps.extract_box()[:6])  # type: ignore[call-arg]


class Audit:
    """The engine shows it each command that has run, and then calls `finish`."""

    def __init__(self, lammps: Any, given: LammpsInput) -> None:
        self._lammps, self._given, self._deck, self._structure = lammps, given, given.deck, given.structure
        self._elements = np.array(elements_of(given.structure))
        self._commands: list[Sequence[str]] = []
        self._script = Script(self._commands, given.files.keys())
        self._foreign = {*lammps.available_styles("command"), *OUR_COMMANDS, "jump", "log", "echo"}
        self._as_read: Held | None = None
        self._masses = np.zeros(0)
        # By type: the last mass that a command stated, and the last that came with a potential's file.
        self._stated_masses: dict[int, float] = {}
        self._potential_masses: dict[int, float] = {}
        self._idle: list[str] = []
        self.notes: list[str] = []  # Those with a "Mend:" are warnings.
        self.charge_fixes: list[str] = []  # the styles of those that equilibrate charges

    def _doubt(self, finding: str, mend: str) -> None:
        if self._deck["model.verify"]:
            raise InputError(f"model.commands: {finding}; {mend}. If you are sure of it, set model.verify = false")
        self._warn("doubtful-commands", finding, mend)

    def _warn(self, code: str, finding: str, mend: str) -> None:
        self.notes.append(f"{code}: {finding}. Mend: {mend}.")

    def admits(self, words: Sequence[str]) -> bool:
        """Whether a command of the deck is to be run."""
        if words[0] == "jump":
            raise InputError('model.commands: "jump" does nothing outside a script; write loops out, or use include')
        if words[0] in ("log", "echo"):  # The log is how we learn what ran.
            self._idle.append(words[0])
        return words[0] not in ("log", "echo")

    def saw_the_atoms_read(self) -> None:
        self._as_read, self._masses = Held.by(self._lammps), self._masses_now()

    def saw(self, commands: Sequence[Sequence[str]]) -> None:
        """`commands` are those that LAMMPS ran for one of the deck's."""
        self._commands += commands
        names = [words[0] for words in commands]
        for name in names:
            if name in ("log", "echo", "clear"):
                raise InputError(f'model.commands: remove "{name}": after it pimdhma cannot tell what LAMMPS holds')
            if re.fullmatch(styles.IDLE_COMMANDS, name):
                self._idle.append(name)
            elif self._as_read and name in self._foreign and not re.fullmatch(styles.PLAIN_COMMANDS, name):
                self._doubt(f'"{name}" does more than define a potential', "remove it")
        if self._as_read:
            before, self._masses = self._masses, self._masses_now()
            changed = {n: float(mass) for n, mass in enumerate(self._masses, 1) if mass != before[n - 1]}
            (self._stated_masses if "mass" in names else self._potential_masses).update(changed)

    def _masses_now(self) -> Floats:
        return np.array(self._lammps.numpy.extract_atom("mass")[1 : self._lammps.extract_setting("ntypes") + 1])

    def finish(self) -> None:
        held = Held.by(self._lammps)
        self.check_order()
        assert self._as_read
        if held.box != self._as_read.box or not np.array_equal(held.positions, self._as_read.positions):
            raise InputError("model.commands move atoms or change the box; the crystal is the one in model.structure")
        self._check_fixes()
        self._check_styles()
        self._check_units()
        types, charges, molecules = map(self._by_cell, (held.types, held.charges, held.molecules))
        is_fixed = bool(self._script.pair_styles(styles.CHARGED_PAIRS)) and not self.charge_fixes
        self._check_alike("types", types)
        self._check_types(types[0])
        self._check_masses(types[0])
        if is_fixed:
            self._check_alike("charges", charges)
            self._check_charges(charges[0])
            if self._given.has_data_file and (held.charges * self._as_read.charges < 0).any():
                self._doubt(
                    "they reverse the sign of charges in the data file, as if the types were in another order",
                    self._types_mend(),
                )
        self._check_layers(molecules)
        self.notes.insert(0, self._summary(types[0], charges[0] * is_fixed))
        if self._idle:
            self.notes.append(
                f"LAMMPS only computes forces, so these do nothing: {', '.join(dict.fromkeys(self._idle))}."
            )

    def check_order(self) -> None:
        ids, atoms = Held.by(self._lammps).ids, self._structure.atoms
        if len(ids) != atoms:
            raise InputError(
                f"model.commands leave {len(ids)} atoms of {atoms}; only model.cells may change their number"
            )
        if not np.array_equal(ids, np.arange(1, atoms + 1)):
            raise InputError("model.commands reorder the atoms or their IDs; remove the command that does")

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """(cells, atoms in each), in the user's order."""
        return values[self._given.ids].reshape(self._structure.cells, -1)

    def _check_fixes(self) -> None:
        self._lammps.command(f"info fixes out overwrite {_INFO}")
        listed = re.findall(r"^Fix\[ *\d+\]: *(\S+), +style = (\S+),", Path(_INFO).read_text(errors="replace"), re.M)
        arguments = {words[0]: words[3:] for words in self._script.arguments("fix")}
        for name, style in listed:
            style = ACCELERATED.sub("", style)
            if re.fullmatch(styles.CHARGE_FIXES, style):
                self.charge_fixes.append(style)
                if (every := arguments.get(name, ["1"])[0]) != "1":
                    raise InputError(
                        f"model.commands: fix {style} finds the charges only once in {every} calls, but each call has "
                        f'different positions; write "{style} 1"'
                    )
            elif re.fullmatch(styles.IDLE_FIXES, style):
                self._idle.append(f"fix {style}")
            elif not re.fullmatch(styles.PLAIN_FIXES, style):
                what = "a dynamic group" if style == "GROUP" else f"fix {style}"
                self._doubt(f"{what} may change the atoms, or add forces that are not the potential's", "remove it")

    def _check_styles(self) -> None:
        script = self._script
        if script.setting("run_style") not in (None, "verlet"):
            raise InputError("model.commands: remove run_style: it splits the forces, and every call needs all of them")
        for family, reason in styles.UNSOUND_PAIRS.items():
            for style in script.pair_styles(family):
                self._doubt(f"pair_style {style} {reason}", "use a potential energy of the positions alone")
        for word in [word for words in script.arguments("bond_style")[-1:] for word in words]:
            if re.fullmatch(styles.UNSOUND_BONDS, ACCELERATED.sub("", word)):
                self._doubt(f"bond_style {word} breaks bonds permanently", "use one such as morse")
        formulas = {words[0]: " ".join(words[2:]) for words in script.arguments("variable")}
        terms = [words for words in script.commands if re.fullmatch(r"(?!thermo)\w+_(style|coeff)", words[0])]
        waiting = [name for words in terms for name in re.findall(r"\bv_(\w+)", " ".join(words))]
        while waiting:
            if _CHANGING.search(formula := formulas.pop(name := waiting.pop(), "")):
                self._doubt(f"the variable {name} changes the potential from call to call", "make it a constant")
            waiting += re.findall(r"\bv_(\w+)", formula)

    def _check_units(self) -> None:
        given, script, units = self._given, self._script, self._lammps.extract_global("units")
        if units != given.units:
            raise InputError(f'model.commands end in {units} units; say so in a plain "units" command')
        if units != "real" and (found := script.pair_styles(styles.REAL_PAIRS)):
            raise InputError(f'model.commands: pair_style {found[0]} gives kcal/mol in any units; write "units real"')
        if not given.has_stated_units and units == "metal" and (found := script.pair_styles(styles.USUALLY_REAL_PAIRS)):
            self._warn(
                "assumed-units",
                f"the coefficients of {found[0]} were read in eV, but they are usually published in kcal/mol",
                'put "units real" or "units metal" in model.commands',
            )
        named = [word for words in script.pair_commands for word in words if word in given.files]
        is_marked = any(b"UNITS:" in given.files[name].partition(b"\n")[0] for name in named)
        if units == "real" and not is_marked and (found := script.pair_styles(styles.METAL_PAIRS)):
            self._doubt(
                f"the units are real, but the files of pair_style {found[0]} are published in eV",
                'use metal units, or put "UNITS: real" on the first line of a file that you have converted',
            )

    def _check_alike(self, what: str, values: np.ndarray) -> None:
        """The force constants, and the symmetry of phonon-hmc, know only what the structure tells atoms apart by."""
        mend = f"give the {what} in a data file as model.structure"
        if not np.allclose(values, values[0], rtol=0, atol=1e-9):
            raise InputError(f"model.commands give different {what} in different unit cells; {mend}")
        structure = self._structure
        marked = replace(structure, site_arrays={**structure.site_arrays, what: values[0][structure.listed]})
        is_finer = self._deck.method == HMC and marked.site_kinds.max() > structure.site_kinds.max()
        if is_finer and len(Symmetry(marked).rotations) < len(Symmetry(structure).rotations):
            raise InputError(f"model.commands give different {what} to atoms that are equivalent by symmetry; {mend}")

    def _check_types(self, types: Ints) -> None:
        elements = set(self._elements.tolist())
        for number in np.unique(types):
            if len(found := sorted(set(self._elements[types == number]))) > 1:
                raise InputError(
                    f"model.commands make type {number} both {found[0]} and {found[1]}; remove the set command, "
                    "and give each its own coefficients"
                )
        claims = list(self._script.claims(elements, self._lammps.extract_setting("ntypes")))
        told = {claim.number for claim in claims if not claim.is_free_name}
        # Some files, such as those of pair_style eam, tell their element by its mass alone.
        for masses, command in ((self._potential_masses, "the potential's file"), (self._stated_masses, "mass")):
            for number, mass in masses.items():
                own = self._masses_of(types, number) + [standard_mass(e) or 0 for e in self._elements[types == number]]
                is_own = np.isclose(own, mass, rtol=_ROUNDED_MASS, atol=0).any()
                symbol = None if is_own or _is_placeholder(mass) else _element_of_mass(mass, elements)
                if symbol and (command == "mass" or number not in told):
                    claims.append(Claim(number, symbol, command, command == "mass"))
        check_claims(self._deck, claims, types, self._elements.tolist(), self._given.has_data_file)
        has_file = self._script.names_a_file("pair_style") or self._script.names_a_file("pair_coeff")
        untold = set(types.tolist()) - {claim.number for claim in claims}
        if self._given.has_guessed_types and len(untold) > 1 and has_file:
            self._doubt(
                "the commands do not show which element of the potential's file each atom type stands for",
                self._types_mend(),
            )

    def _types_mend(self) -> str:
        return types_mend(self._deck, self._given.has_data_file)

    def _unit_masses(self) -> Floats:
        return self._structure.masses[self._structure.species[np.argsort(self._structure.listed)]]

    def _masses_of(self, types: Ints, number: int) -> list[float]:
        return sorted(set(self._unit_masses()[types == number].tolist()))

    def _check_masses(self, types: Ints) -> None:
        """LAMMPS's masses move nothing here, so one that differs from ours would be dropped."""
        deck, ours = self._deck, self._unit_masses()
        stated = np.array([self._stated_masses.get(number, 0.0) for number in types.tolist()])
        if self._lammps.extract_setting("rmass_flag"):
            own = self._by_cell(self._lammps.numpy.extract_atom("rmass"))[0]
            stated = np.where(own > 0, own, stated)
        given = {element_of(name) for name in deck.under("model.masses")}
        for element, theirs, mass in dict.fromkeys(zip(self._elements.tolist(), stated.tolist(), ours, strict=True)):
            if not theirs or abs(theirs / mass - 1) < _SAME_MASS:
                continue
            key = "model.mass" if element == UNNAMED else f"model.masses.{element}"
            finding = f"model.commands give {element} a mass of {theirs:.7g} u, but the run takes {mass:.7g} u"
            if element in given or "model.mass" in deck:
                self.notes.append(f"{finding}, as the deck says.")
                continue
            # An element's weight is part of many a potential, and does not undo the structure file's isotope.
            is_weight = abs(theirs / (standard_mass(element) or np.inf) - 1) < _ROUNDED_MASS
            cannot_matter = deck["state.classical"] and not deck["properties.free_energy"]
            is_rounded = abs(theirs / mass - 1) < _ROUNDED_MASS
            if cannot_matter or is_rounded or _is_placeholder(theirs) or (is_weight and not self._given.has_data_file):
                self.notes.append(f"{finding}; {key} would change it.")
            else:
                raise InputError(f'{finding}; set {key} = "{theirs:.10g} u", or remove the command')

    def _check_charges(self, charges: Floats) -> None:
        script, elements = self._script, set(self._elements.tolist())
        if not script.pair_styles(styles.COULOMB_PAIRS) or "off" in script.pair_words:
            return
        if not charges.any():
            is_meant = any("charge" in words for words in script.arguments("set"))
            if len(elements - _NOBLE_GASES) > 1 and not is_meant:
                if self._lammps.extract_global("nbonds"):  # Some force fields for hydrocarbons have none.
                    self._warn("no-charges", *NO_CHARGES)
                else:
                    self._doubt(*NO_CHARGES)
            return
        # Charges of one sign are meant to lie in a uniform background.
        if abs(charges.sum()) > _NET_CHARGE * abs(charges).sum() and charges.min() * charges.max() <= 0:
            of_each = ", ".join(f"{name} {charges[self._elements == name].mean():+.4g}" for name in sorted(elements))
            self._doubt(
                f"the charges ({of_each}) add up to {charges.sum():+.4g} in a unit cell",
                f"give every type its charge, or {self._types_mend()}",
            )
        anion = next((name for name in _ANIONS if name in elements), None)
        if self._given.has_guessed_types and anion and charges[self._elements == anion].min() > 0 > charges.min():
            self._doubt(f"{anion} has a positive charge, so the types seem to be in another order", self._types_mend())

    def _check_layers(self, molecules: Ints) -> None:
        script, structure = self._script, self._structure
        normal = triangular(self._given.reduction @ structure.supercell)[1][:, 2]
        if (found := script.pair_styles(styles.FLAT_LAYER_PAIRS)) and abs(normal[2]) < 1 - 1e-6:
            raise InputError(
                f"model.commands: pair_style {found[0]} needs layers normal to z, and LAMMPS puts the first two edges "
                "of the cell there; give model.structure with those edges in the layers, and in the xy plane"
            )
        for style in script.pair_styles(styles.INTERLAYER_PAIRS):
            words = script.pair_words
            cutoff = _DRIP_CUTOFF if style == "drip" else float(words[words.index(style) + 1])
            if nearest := nearest_namesake(structure, self._elements.tolist(), molecules, _FELT_RANGE * cutoff):
                apart, is_own_image = nearest
                mend = "number the layers in the molecule column of a data file, and give it as model.structure"
                if is_own_image and molecules.all():
                    mend = f"raise model.cells until the stack of layers is {_FELT_RANGE * cutoff:.3g} Å high"
                self._doubt(
                    f"layers {apart:.3g} Å apart have one molecule ID, so pair_style {style} leaves out their "
                    f"interaction, which reaches {cutoff:g} Å",
                    mend,
                )
                return

    def _summary(self, types: Ints, charges: Floats) -> str:
        labels, parts = self._script.labels(), []
        for number in range(1, self._lammps.extract_setting("ntypes") + 1):
            if (own := types == number).any():
                name, values = self._elements[own][0], set(charges[own].round(6).tolist())
                extras = [f'"{labels[number]}"'] * (labels.get(number, name) != name) if number in labels else []
                extras += [f"charge {values.pop():+g}"] if charges.any() and len(values) == 1 else []
                parts.append(f"{number} = {name}" + f" ({', '.join(extras)})" * bool(extras))
            else:
                parts.append(f"{number} has no atoms")
        return f"LAMMPS: units {self._given.units}; atom types {', '.join(parts)}."


def _is_placeholder(mass: float) -> bool:
    """LAMMPS wants a mass even for a static calculation, and is then often given one of these."""
    return mass == 1 or mass < 1e-3


def _element_of_mass(mass: float, elements: set[str]) -> str | None:
    close = [name for name in sorted(elements) if abs(mass / (standard_mass(name) or np.inf) - 1) < _ROUNDED_MASS]
    symbol = close[0] if close else symbol_of_mass(mass)
    return element_of(symbol) if symbol else None
