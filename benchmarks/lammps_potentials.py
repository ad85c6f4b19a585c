"""The potentials that ship in the `lammps` package, each through pimdhma and through a plain LAMMPS script.

Each runs on a rattled crystal in a turned and strained cell, with its elements listed against the order of the types.
The plain script has a data file that ASE writes. Arguments choose the potentials whose commands contain them.
"""

import contextlib
import logging
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import ase.build
import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.lammps import Prism

from pimdhma import InputError, RunError
from pimdhma.builders.system import build_system
from pimdhma.deck.lammps_commands import ENERGY_UNITS, potential_folders
from pimdhma.driver.inputs import load
from pimdhma.forces.hosting import InlineSource
from pimdhma.forces.lammps_engine import LammpsEngine
from pimdhma.forces.lammps_input import lammps_input
from pimdhma.forces.lammps_library import load_mpi_library
from pimdhma.forces.pool import ForcePool
from pimdhma.forces.verify import verify
from pimdhma.parallel.stopping import Stop

FOLDER = potential_folders()[-1]
STRAIN = np.eye(3) + [[0.01, 0.008, -0.005], [0.008, -0.005, 0.012], [-0.005, 0.012, 0.003]]
EXACT, SOLVED = 1e-8, 1e-3  # eV, eV/Å and eV, for each atom; the latter with iterated charges or a mesh


class Case(NamedTuple):
    types: str  # the element of each
    commands: str  # with ; between them
    crystal: Atoms | None = None  # else the one that CRYSTALS or ASE has for the elements
    width: float = 8.0  # Å: the least height of the supercell
    listed: bool = False  # the commands do not tell the types, so the deck does


def layers(formula: str, a: float, c: float, thickness: float = 0.0) -> Atoms:
    """Two layers, AB for graphite and 2H for MoS2. Their numbers are in the array that ASE writes as molecule IDs."""
    first, second = np.array([1 / 3, 2 / 3, 0.25]), np.array([2 / 3, 1 / 3, 0.25])
    lift = np.array([0, 0, thickness / 2 / c])
    sheet = [first, second + lift, second - lift] if thickness else [first, second]
    sites = [*sheet, *(-np.array(sheet) + (formula == "C2") * np.array([1 / 3, 2 / 3, 0]))]
    atoms = Atoms(formula * 2, scaled_positions=np.array(sites) % 1, cell=[a, a, c, 90, 90, 120], pbc=True)
    atoms.set_array("mol-id", np.repeat([1, 2], len(sheet)))
    return atoms


def cristobalite(centre: str, a: float) -> Atoms:
    atoms = ase.build.bulk(centre, "diamond", a=a)
    return atoms + Atoms("O4", np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) * a / 8)


def binaries(lattice: str, **constants: float) -> dict[frozenset[str], Atoms]:
    cells = [ase.build.bulk(formula, lattice, a=a) for formula, a in constants.items()]
    return {frozenset(cell.symbols): cell for cell in cells}


GRAPHITE, BORON_NITRIDE, MOS2 = layers("C2", 2.46, 6.7), layers("BN", 2.5, 6.66), layers("MoS2", 3.17, 12.3, 3.2)
CRYSTALS = {
    **binaries("zincblende", SiC=4.36, GaN=4.5, GaAs=5.65, CdTe=6.48, ZnTe=6.1, CdSe=6.08, InP=5.87, BN=3.62, ZnO=4.6),
    **binaries("cesiumchloride", AlCu=3.0, AlFe=2.9, CoAl=2.86, CuNi=2.85, CuTa=3.1, CuZr=3.26, NiAl=2.88, VFe=2.92),
    **binaries("cesiumchloride", FeCr=2.87, WBe=2.85, NiMo=3.0, TlBr=3.98, FeP=2.75, AlMg=3.4, WHe=3.1),
    **binaries("rocksalt", PdH=4.08, NaCl=5.64, NiO=4.2, AlO=4.1, TiO=4.2, CuH=3.9, FeC=4.0, CuO=4.25, CuC=4.1),
    **binaries("rocksalt", FeO=4.3, VO=4.1, AuO=4.7, GaH=4.3),
    frozenset({"Si", "O"}): cristobalite("Si", 7.3),
    frozenset({"Fe", "C", "H"}): ase.build.bulk("FeC", "rocksalt", a=4.0),
    frozenset({"He"}): ase.build.bulk("He", "fcc", a=4.2),
    frozenset({"Bi"}): ase.build.bulk("Bi", "sc", a=3.25),
}

# The files of each pair style whose pair_coeff is "* * FILE A B", with the elements if they are not the name's.
LISTED = {
    "eam/alloy": "*.eam.alloy AlO.eam.alloy:Al NiAlH_jea.eam.alloy:Ni,Al",
    "eam/fs": "*.eam.fs NiO.eam.fs:Ni NiAlH_jea.eam.fs:Ni,Al",
    "eam/cd": "*.cdeam",
    "eam/he": "PdHHe.eam.he:Pd,H",
    "adp": "*.adp",
    "sw": "Si.sw GaN.sw CdTe.sw CdTeZnSeHgS0.sw:Zn,Te",
    "tersoff": "*.tersoff BNC.tersoff:B,N SiCGe.tersoff:Ge",
    "tersoff/table": "SiC.tersoff",
    "tersoff/mod": "*.tersoff.mod",
    "tersoff/mod/c": "*.tersoff.modc",
    "tersoff/zbl": "*.tersoff.zbl",
    "vashishta": "*.vashishta",
    "edip": "Si.edip",
    "edip/multi": "SiC.edip",
    "gw": "*.gw",
    "gw/zbl": "*.gw.zbl",
    "extep": "*.extep",
    "lcbop": "*.lcbop",
    "airebo 3.0": "CH.airebo:C",
    "airebo/morse 3.0": "CH.airebo-m:C",
    "rebo": "CH.rebo:C",
    "polymorphic": "*.poly FeCH_BOP_I.poly:Fe,C,H FeCH_BOP_II.poly:Fe,C,H",
    "meam/spline": "*.meam.spline",
    "meam/sw/spline": "*.meam.sw.spline",
    "uf3 3": "*.uf3",
    "agni": "*.agni",
    "comb": "ffield.comb:Si",
    "bop": "*.bop.table AlCuH.bop.table:Al,Cu CdTeSe.bop.table:Cd,Se CdTeZn.bop.table:Zn,Te "
    "CdZnTe_v1.bop.table:Cd,Te CdZnTe_v2.bop.table:Cd,Te",
}
MEAM = {
    "Si": "library.meam Si NULL",
    "Ni": "library.meam Ni4 Ni.meam",
    "Cu": "library.meam Cu Cu.meam",
    "Bi": "library.meam Bi Bi.meam",
    "W": "library.meam WL WL.meam",
    "Si C": "library.meam Si C SiC.meam",
    "Ni Al": "library_2nn.meam Mo Co Ni V Fe Al Cr MoCoNiVFeAlCr_2nn.meam",
}
REAXFF = {"ZnOH": "Zn O", "AuO": "Au O", "Fe_O_C_H": "Fe O", "V_O_C_H": "V O", "AB": "B N"}
REAXFF |= dict.fromkeys(("cho", "FC", "budzien", "mattsson", "rdx"), "C")
QEQ = "fix q all qeq/reaxff 1 0 10 1e-10 reaxff maxiter 500"


def prefix(name: str) -> str:
    return " ".join(re.findall("[A-Z][a-z]?", re.split(r"[_.]", name)[0]))


def names(pattern: str) -> list[str]:
    return sorted(path.name for path in FOLDER.glob(pattern))


def cases() -> Iterator[Case]:
    for style, entries in LISTED.items():
        elements = {}
        for pattern, _, own in (entry.partition(":") for entry in entries.split()):
            elements |= {name: own.replace(",", " ") or prefix(name) for name in names(pattern)}
        for name, types in elements.items():
            far = ";comm_modify cutoff 16" * (style == "bop")
            yield Case(types, f"pair_style {style};pair_coeff * * {name} {types}{far}", width=16 if far else 8)
    for name in names("*.eam"):
        yield Case(prefix(name), f"pair_style eam;pair_coeff * * {name}")
    for name in [*names("*.snap"), *names("*.mliap")]:
        if "pytorch" not in name:  # The package has no Python inside LAMMPS.
            types = "W He" if "He" in name else prefix(name).replace("Ta A", "Ta")
            yield Case(types, f"include {name}", width=5, listed="He" in name)
    for types, files in MEAM.items():
        own = files.split()[1] if " " not in types else types
        yield Case(types, f"pair_style meam;pair_coeff * * {files} {own}")
    yield Case(
        "Al Mg", "pair_style meam;pair_coeff * * library.meam AlS SiS MgS CuS FeS AlSiMgCuFe.meam AlS MgS", listed=True
    )
    yield Case("H Ga", "pair_style meam/ms;pair_coeff * * library.msmeam H Ga4 HGa.msmeam H Ga4")
    quadratic = "C_SNAP_2021.10.15.quadratic"
    yield Case("C", f"pair_style snap;pair_coeff * * {quadratic}.snapcoeff {quadratic}.snapparam C", width=5)
    for types, model, descriptor in (("Cu", "Cu.nn", "Cu.snap"), ("Ni Mo", "Ni_Mo", "Ni_Mo"), ("Si", "Si.nn", "Si.nn")):
        kind, form = "sna" if types == "Cu" else "so3", "nn" if "nn" in model else "linear"
        files = f"model {form} {model}.mliap.model descriptor {kind} {descriptor}.mliap.descriptor"
        yield Case(types, f"pair_style mliap {files};pair_coeff * * {types}", width=5)
    yield Case("Ta", "pair_style pod;pair_coeff * * Ta_param.pod Ta_coeff.pod Ta")
    yield Case("He", "pair_style table spline 10000;pair_coeff * * He_He_JW2013.table HeHe")
    yield Case("Na Cl", "pair_style eim;pair_coeff * * Na Cl ffield.eim Na Cl")
    for name, types in REAXFF.items():
        yield Case(
            types, f"units real;pair_style reaxff NULL;pair_coeff * * ffield.reax.{name} {types};{QEQ}", width=10
        )
    yield Case("C", f"units real;pair_style reaxff NULL lgvdw yes;pair_coeff * * ffield.reax.lg C;{QEQ}", width=10)
    yield Case("Si O", "pair_style comb;pair_coeff * * ffield.comb Si O;fix q all qeq/comb 1 1e-6", width=12)
    yield Case("Cu", "pair_style comb3 polar_off;pair_coeff * * ffield.comb3 Cu", width=12)
    yield Case(
        "Al O",
        "pair_style hybrid/overlay coul/streitz 12 wolf 0.31 eam/alloy;pair_coeff * * coul/streitz AlO.streitz Al O;"
        "pair_coeff * * eam/alloy AlO.eam.alloy Al O;fix q all qeq/slater 1 12 1e-10 500 coul/streitz alpha 0.31",
    )
    yield Case(
        "Ni O",
        "pair_style hybrid/overlay eam/fs coul/ctip 0.3 12;pair_coeff * * eam/fs NiO.eam.fs Ni O;"
        "pair_coeff * * coul/ctip NiO.ctip Ni O;fix q all qeq/ctip 1 12 1e-10 500 coul/ctip cdamp 0.3 maxrepeat 10",
    )
    yield Case("Mo S", "pair_style rebomos;pair_coeff * * MoS.rebomos Mo S", MOS2)

    def stacked(types: str, within: str, between: str, file: str, crystal: Atoms) -> Case:
        style, *rest = within.split(":")
        commands = f"atom_style full;pair_style hybrid/overlay {style} {between};"
        commands += (
            f"pair_coeff * * {style.split()[0]} {rest[0]} {types};pair_coeff * * {between.split()[0]} {file} {types}"
        )
        return Case(types, commands, crystal, 13)

    for name in ("BNCH.ILP", "BNCH-old.ILP", "BNC_MBD_bulk.ILP", "BNC_TS_bulk.ILP"):
        yield stacked("B N", "tersoff:BNC.tersoff", "ilp/graphene/hbn 16", name, BORON_NITRIDE)
    for name in ("CH.KC", "CH_taper.KC", "CC.KC-full"):
        yield stacked("C", "rebo:CH.rebo", f"kolmogorov/crespi/full 16 {int('taper' in name)}", name, GRAPHITE)
    yield stacked("C", "rebo:CH.rebo", "drip", "C.drip", GRAPHITE)
    for name in ("MoS2.ILP", "TMD.ILP"):
        yield stacked("Mo S S", "sw/mod:tmd.sw.mod", "ilp/tmd 16", name, MOS2)


def write_data(name: str, atoms: Atoms, types: list[str], style: str) -> Prism:
    prism = Prism(atoms.cell.array)
    if types == ["Mo", "S", "S"]:  # The two sides of a layer need types of their own, and ASE goes by the symbol.
        atoms, types = atoms.copy(), ["Mo", "S", "Se"]
        atoms.set_masses(atoms.get_masses())
        atoms.symbols[2::3] = "Se"
    ase.io.write(name, atoms, "lammps-data", specorder=types, masses=True, atom_style=style, prismobj=prism)
    return prism


def plain(case: Case, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray]:
    """Energy, forces and virial, in eV and Å."""
    from lammps import lammps

    commands = case.commands.split(";")
    units, style = "real" if "units real" in commands else "metal", "full" if atoms.has("mol-id") else "charge"
    prism, data = write_data("plain.data", atoms, case.types.split(), style), Path("plain.data").absolute()
    script = [f"units {units}", f"atom_style {style}", "atom_modify map array", f"read_data {data}"]
    script += [command for command in commands if not command.startswith(("units", "atom_style"))]
    script += ["neigh_modify one 10000", "thermo_style custom pe vol pxx pyy pzz pxy pxz pyz", "run 0"]
    script += ["run 0"] * ("qeq/c" in case.commands)  # The first forces of COMB and CTIP lack the final charges.
    with contextlib.chdir(FOLDER), lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"]) as lmp:
        lmp.commands_list(script)
        forces = prism.vector_to_ase(np.array(lmp.gather_atoms("f", 1, 3)).reshape(-1, 3))
        pressure = np.array([[lmp.get_thermo("p" + "".join(sorted(a + b))) for b in "xyz"] for a in "xyz"])
        virial = prism.tensor2_to_ase(-pressure * lmp.get_thermo("vol") / lmp.extract_global("nktv2p"))
        size = ENERGY_UNITS[units]
        return size * lmp.get_thermo("pe"), size * forces, size * virial


def compare(case: Case) -> tuple[str, str]:
    """The outcome, and its details."""
    types = case.types.split()
    unit = (case.crystal or CRYSTALS.get(frozenset(types)) or ase.build.bulk(types[0])).copy()
    cells = np.ceil(case.width * np.linalg.norm(unit.cell.reciprocal(), axis=1)).astype(int)
    if is_layered := "atom_style full" in case.commands:
        write_data(name := "cell.data", unit, types, "full")
    else:
        unit = Atoms(unit.symbols, unit.positions, cell=unit.cell, pbc=True)
        unit = unit[np.argsort([-types.index(symbol) for symbol in unit.symbols], kind="stable")]
        unit.rotate(40, (1, 2, 3), rotate_cell=True)
        ase.io.write(name := "cell.extxyz", unit)
    model = {"kind": "lammps", "structure": name, "cells": cells.tolist(), "commands": case.commands.split(";")}
    model |= {"types": types} if case.listed else {"files": ["lib.comb3"]} if "comb3" in case.commands else {}
    deck = load({"model": model, "state": {"temperature": "300 K"}, "run": {"method": "phonon-hmc", "steps": 10}})
    structure = build_system(deck).structure
    sites = structure.sites[structure.user_order]
    positions = (sites + np.random.default_rng(0).normal(0, 0.04, sites.shape)) @ STRAIN
    atoms = Atoms(unit.repeat(cells).symbols, positions, cell=structure.supercell @ STRAIN, pbc=True)
    if is_layered:  # Each layer has the number of its height.
        spacing = structure.cell[2, 2] / 2
        atoms.set_array("mol-id", 1 + (sites[:, 2] // spacing).astype(int))
    with contextlib.closing(LammpsEngine(lammps_input(deck, structure))) as engine:
        pool = ForcePool([InlineSource(engine, 1)], Stop(), None)
        try:
            verify(deck, structure, pool)
            remarks = [warning.partition(":")[0] for warning in pool.warnings]
        except InputError as error:
            remarks = [str(error).partition(". ")[0]]
        ours = [each[0] for each in pool.at_positions(atoms.cell.array, positions[None])]
    scales = (len(atoms), 1, len(atoms))
    errors = [abs(a - b).max() / scale for a, b, scale in zip(ours, plain(case, atoms), scales, strict=True)]
    outcome = "agree" if max(errors) < (SOLVED if "qeq" in case.commands else EXACT) else "DIFFER"
    outcome += ", but fail a check at the start" * any("failed" in remark for remark in remarks)
    return outcome, " ".join([*(f"{error:.0e}" for error in errors), *remarks])


def main() -> None:
    load_mpi_library()
    logging.getLogger("pimdhma").setLevel(logging.ERROR)
    outcomes: Counter[str] = Counter()
    for case in cases():
        if any(word in case.commands for word in sys.argv[1:] or [""]):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                try:
                    outcome, details = compare(case)
                except (InputError, RunError) as error:
                    outcome, details = "are refused", str(error)
            outcomes[outcome] += 1
            files = [word for word in re.split("[ ;]", case.commands) if (FOLDER / word).is_file()]
            print(f"{' '.join(files):50} {case.types:6} {outcome}: {details}", flush=True)
    print(f"\nOf {outcomes.total()} potentials: " + "; ".join(f"{count} {name}" for name, count in outcomes.items()))
    sys.exit(any("DIFFER" in name for name in outcomes))


if __name__ == "__main__":
    main()
