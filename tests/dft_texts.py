"""Outputs in the layouts of VASP, pw.x and FHI-aims, for an `ase.Atoms` with a calculator; and a stand-in for a job.

python dft_texts.py INPUT RESULT        in a job's folder, answers with ASE's EMT
"""

import io
import itertools
import sys
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.calculators.emt import EMT

KBAR = units.GPa / 10
ENTROPY = 0.0123  # T S, in eV: the energies that do not match the forces differ by this, or half of it


def _rows(values, form):
    return "\n".join(form.format(*row, number=number) for number, row in enumerate(values, 1))


def _results(atoms):
    return atoms.get_potential_energy(), atoms.get_forces(), atoms.get_stress(voigt=False)


def _runs(atoms):
    return [(symbol, len(list(run))) for symbol, run in itertools.groupby(atoms.get_chemical_symbols())]


def vasprun(atoms, cutoff=400, iterations=9, moment=None):
    """The last iteration lacks a dispersion energy of −1 eV."""
    energy, forces, stress = _results(atoms)

    def varray(name, values):
        return f'<varray name="{name}" >\n' + _rows(values, "<v> {:16.8f} {:16.8f} {:16.8f} </v>") + "\n</varray>"

    def energies(free):
        named = {"e_fr_energy": free, "e_wo_entrp": free + ENTROPY, "e_0_energy": free + ENTROPY / 2}
        return (
            "<energy>" + "".join(f'<i name="{name}"> {value:.8f} </i>' for name, value in named.items()) + "</energy>"
        )

    def spin(occupations):
        return (
            "<set>" + "".join(f"<set><r> -1.0 1.0 </r><r> 0.5 {each:.4f} </r></set>" for each in occupations) + "</set>"
        )

    spins = spin([1, 1]) if moment is None else spin([1, 1]) + spin([1, 1 - moment / 0.75])
    types = "".join(
        f"<rc><c>{count}</c><c>{symbol}</c><c>1.0</c><c>1.0</c><c> PAW_PBE {symbol}_pv 01Jan2000 </c></rc>"
        for symbol, count in _runs(atoms)
    )
    steps = "\n".join(f"<scstep>{energies(energy + 1 + 0.01**step)}</scstep>" for step in range(iterations))
    return f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<modeling>
<kpoints><generation param="Gamma"><v type="int" name="divisions"> 2 2 2 </v></generation>
<varray name="weights" ><v> 0.25 </v><v> 0.75 </v></varray></kpoints>
<parameters>
<separator name="electronic" ><i name="ENMAX"> {cutoff:.8f}</i><i name="EDIFF"> 0.00000100</i>
<separator name="electronic convergence" ><i type="int" name="NELM"> 40</i></separator></separator>
<separator name="ionic" ><i type="int" name="ISIF"> 2</i><i name="PSTRESS"> 0.00000000</i></separator>
<separator name="response functions" ><i type="int" name="NELM"> 1</i></separator>
</parameters>
<atominfo><array name="atomtypes" ><set>{types}</set></array></atominfo>
<calculation>
{steps}
<structure><crystal>{varray("basis", atoms.cell)}</crystal>
{varray("positions", atoms.get_scaled_positions())}</structure>
{varray("forces", forces)}
{varray("stress", -stress / KBAR)}
{energies(energy)}
<eigenvalues><array><set>{spins}</set></array></eigenvalues>
</calculation>
</modeling>
"""


def outcar(atoms, cutoff=400, iterations=9, moment=None):
    energy, forces, stress = _results(atoms)
    titles = "".join(f" POTCAR:    PAW_PBE {symbol}_pv 01Jan2000\n" for symbol, _ in _runs(atoms))
    steps = "".join(
        f"------ Iteration      1({step + 1:4d})  ------\n"
        f" total energy-change (2. order) :{-(0.01**step):14.7E}  (-0.1000000E-06)\n"
        f" number of electron      36.0000000 magnetization {'' if moment is None else f'{moment:15.7f}'}\n"
        f"  free energy    TOTEN  = {energy + 1:18.8f} eV\n"
        for step in range(iterations)
    )
    six = -stress[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]] / KBAR
    return f""" vasp.5.4.4.18Apr17 complex
{titles}{titles} generate k-points for:    2    2    2
   ions per type = {" ".join(str(count) for _, count in _runs(atoms))}
 Startparameter for this run:
   ENCUT  =  {cutoff:.1f} eV  29.40 Ry
   NELM   =     40;   NELMIN=  2; NELMDL= -5     # of ELM steps
   EDIFF  = 0.1E-05   stopping-criterion for ELM
   ISIF   =      2    stress and relaxation
   PSTRESS=    0.0 pullay stress
{steps}------ aborting loop because EDIFF is reached ------
  in kB{_rows([six], "{:12.5f}" * 6)}
      direct lattice vectors                 reciprocal lattice vectors
{_rows(np.hstack([atoms.cell, atoms.cell.reciprocal()]), "{:13.9f}" * 6)}

 POSITION                                       TOTAL-FORCE (eV/Angst)
 -----------------------------------------------------------------------------------
{_rows(np.hstack([atoms.get_positions(wrap=True), forces]), "{:13.5f}" * 3 + "{:14.6f}" * 3)}
 -----------------------------------------------------------------------------------
  free  energy   TOTEN  = {energy:18.8f} eV
  energy  without entropy= {energy + ENTROPY:18.8f}  energy(sigma->0) = {energy + ENTROPY / 2:18.8f}
 General timing and accounting informations for this job:
"""


def pw_out(atoms, cutoff=400, iterations=9, moment=None):
    energy, forces, stress = _results(atoms)
    alat, symbols = atoms.cell.lengths()[0], atoms.get_chemical_symbols()
    species = "".join(f"        {each}up  11.00    63.54600     {each}( 1.00)\n" for each in dict.fromkeys(symbols))
    sites = [(symbol, *position) for symbol, position in zip(symbols, atoms.positions / alat, strict=True)]
    force_line = "     atom {number:4d} type  1   force = " + "{:14.8f}" * 3
    return f"""
     Program PWSCF v.7.2 starts on  1Jan2000 at 12: 0: 0
     number of atoms/cell      = {len(atoms):12d}
     kinetic-energy cutoff     = {cutoff / 10:12.4f}  Ry
     scf convergence threshold =      1.0E-08
     celldm(1)= {alat / units.Bohr:10.6f}  celldm(2)=   0.000000  celldm(3)=   0.000000
     crystal axes: (cart. coord. in units of alat)
{_rows(atoms.cell / alat, "               a({number}) = ( " + "{:11.6f}" * 3 + " )")}

     atomic species   valence    mass     pseudopotential
{species}
{_rows(sites, "      {number:4d}        {}up  tau({number:4d}) = (" + "{:12.7f}" * 3 + "  )")}
     number of k points=     1  Gaussian smearing, width (Ry)=  0.0100
        k(    1) = (   0.0000000   0.0000000   0.0000000), wk =   2.0000000
     total energy              = {energy / units.Ry + 1:17.8f} Ry
     estimated scf accuracy    <       0.70040947 Ry
!    total energy              = {energy / units.Ry:17.8f} Ry
     estimated scf accuracy    <          4.1E-09 Ry
     internal energy E=F+TS    = {(energy + ENTROPY) / units.Ry:17.8f} Ry
{"" if moment is None else f"     total magnetization       = {moment:8.2f} Bohr mag/cell"}
     convergence has been achieved in {iterations:3d} iterations

     Forces acting on atoms (cartesian axes, Ry/au):

{_rows(forces * units.Bohr / units.Ry, force_line)}
     The non-local contrib.  to forces
{_rows(0 * forces, force_line)}

          total   stress  (Ry/bohr**3)                   (kbar)     P= {-np.trace(stress) / 3 / KBAR:8.2f}
{_rows(-np.hstack([stress * units.Bohr**3 / units.Ry, stress / KBAR]), "{:13.8f}" * 3 + "{:12.2f}" * 3)}

   JOB DONE.
"""


def aims_out(atoms, cutoff=400, iterations=9, moment=None):
    energy, forces, stress = _results(atoms)
    sites = [(symbol, *position) for symbol, position in zip(atoms.symbols, atoms.positions, strict=True)]
    return f"""          Invoking FHI-aims ...
  | Number of atoms                   : {len(atoms):8d}
  | Total number of basis functions : {cutoff:8d}
  Input geometry:
  | Unit cell:
{_rows(atoms.cell, "  | " + "{:18.8f}" * 3)}
  | Atomic structure:
  |       Atom                x [A]            y [A]            z [A]
{_rows(sites, "  | {number:4d}: Species {} " + "{:18.8f}" * 3)}
  | Electronic free energy        :          -1.00000000 Ha         -27.21138450 eV
{"" if moment is None else f"  | N = N_up - N_down (sum over all k points): {moment:15.5f}"}
  Self-consistency cycle converged.
  |              Analytical stress tensor - Symmetrized               |
  |                  Cartesian components [eV/A**3]                   |
  +-------------------------------------------------------------------+
  |                x                y                z                |
  |                                                                   |
{_rows(stress, "  |  x  " + "{:17.8f}" * 3 + "  |")}
  Energy and forces in a compact form:
  | Total energy uncorrected      : {energy + ENTROPY:30.15E} eV
  | Total energy corrected        : {energy + ENTROPY / 2:30.15E} eV
  | Electronic free energy        : {energy:30.15E} eV
  Total atomic forces (unitary forces cleaned) [eV/Ang]:
{_rows(forces, "  | {number:4d} " + "{:30.15E}" * 3)}

          Have a nice day.
"""


def extxyz(atoms, cutoff=400, iterations=9, moment=None):
    """As ASE writes it."""
    energy, forces, stress = _results(atoms)
    written, text = atoms.copy(), io.StringIO()
    written.info = {"energy": energy + ENTROPY, "free_energy": energy, "stress": stress, "settings": f"{cutoff} eV"}
    written.info |= {} if moment is None else {"magmom": moment}
    written.arrays["forces"] = forces
    ase.io.write(text, written, format="extxyz")
    return text.getvalue()


TEXTS = {"vasprun.xml": vasprun, "OUTCAR": outcar, "pw.out": pw_out, "aims.out": aims_out, "result.extxyz": extxyz}
INPUT_FORMATS = {"POSCAR": "vasp", "pw.in": "espresso-in", "geometry.in": "aims", "structure.extxyz": "extxyz"}


def job_atoms(folder, input_file):
    """The job's input, as ASE reads it."""
    atoms = ase.io.read(Path(folder, input_file), format=INPUT_FORMATS[input_file])
    atoms.calc = EMT()
    return atoms


def do_job(folder, input_file, result_file, **options):
    Path(folder, result_file).write_text(TEXTS[result_file](job_atoms(folder, input_file), **options))


if __name__ == "__main__":
    do_job(".", *sys.argv[1:])
