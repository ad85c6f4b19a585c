"""LAMMPS's families of commands, fixes and styles, by what they mean for a run. Each is a pattern for whole names."""

from pimdhma.forces.lammps_script import Script

# Commands that belong to a package, and leave the atoms alone. Any other such command is refused.
PLAIN_COMMANDS = r"set|create_bonds|delete_bonds|info|plugin|box|ndx2group"
# They steer dynamics, minimisation or output, of which LAMMPS does none here.
IDLE_COMMANDS = (
    r"timestep|velocity|thermo(_style|_modify)?|dump(_modify)?|restart|write_\w+|\w+_write|min_(style|modify)|timer"
    r"|lattice|log|echo|group2ndx|region2vmd"
)

CHARGE_FIXES = r"qeq/.+|acks2/.+|qtpie/.+"
# Those in capitals are LAMMPS's own stores, but for the one that changes the members of a group.
PLAIN_FIXES = rf"{CHARGE_FIXES}|property/atom|cmap|(?!GROUP$)[A-Z][A-Z_/\d]*"
# They only write, or act only on velocities or in a minimisation.
IDLE_FIXES = (
    r"ave/.+|print|store/.+|vector|pair|reax(ff|/c)/bonds|saed/vtk|box/relax|momentum(/chunk)?|temp/.+|dt/reset"
)

# Pair styles that are no potential energy of the atoms' positions, and why.
UNSOUND_PAIRS = {
    r"agni": "gives forces but no energy",
    r"[emt]?dpd(/.+)?|sdpd/.+|brownian.*|lubricate.*|dsmc|mesocnt/viscous": "has frictional or random forces",
    r"gran.*|(bpm|peri|smd|sph|rheo)(/.+)?|srp(/.+)?|.+/rx": "has particles with a state beyond their positions",
    r"(spin|eff|awpmd)/.+": "has spins or electrons that move by themselves",
}
UNSOUND_BONDS = r"quartic|bpm/.+|rheo/.+"  # They break for good.

COULOMB_PAIRS = r"(.+/)?(coul|coulgauss|tip4p)(/.+)?|comb3?"
CHARGED_PAIRS = rf"{COULOMB_PAIRS}|reaxff"
INTERLAYER_PAIRS = r"ilp/.+|saip/.+|aip/.+|drip|kolmogorov/crespi/full|coul/shield"  # They tell layers by molecule ID.
FLAT_LAYER_PAIRS = r"kolmogorov/crespi/z|lebedeva/z"  # They take z for the normal of every layer.

REAL_PAIRS = r"reaxff"  # Its constants are in kcal/mol, whatever the units.
USUALLY_REAL_PAIRS = r"lj/(charmm|class2|spica|sdk).*|hbond/dreiding/.+|mm3/.+|buck6d/.+"
# Their files are published in eV, and LAMMPS converts or refuses only a file whose first line says so.
METAL_PAIRS = (
    r"eam(/.+)?|adp|meam(/.+)?|(ai)?rebo.*|lcbop|bop|comb3?|eim|edip.*|extep|polymorphic|smtbq|coul/(streitz|ctip)"
    r"|snap|mliap|pod|uf3|pace.*|rann|ilp/.+|saip/.+|aip/.+|drip|kolmogorov/.+|lebedeva/z"
)

_SHIFTABLE_PAIRS = (
    r"(lj/(cut|class2|expand|long|spica)|lj96/cut|born|buck|nm/cut)(/(coul|tip4p|long|dipole)/.+)?"
    r"|morse|mie/cut|yukawa|gauss(/cut)?|born/gauss|lj/smooth|lj/pirani|pedone|lepton|ufm"
)


def uses_molecule_ids(script: Script) -> bool:
    excludes = any(word.startswith("molecule") for words in script.arguments("neigh_modify") for word in words)
    return excludes or bool(script.pair_styles(rf"{INTERLAYER_PAIRS}|hybrid/molecular"))


def _is_on(script: Script, keyword: str) -> bool:
    return Script(script.pair_commands, script.files).setting("pair_modify", keyword) in ("yes", "on", "true", "1")


def lacks_shift(script: Script) -> bool:
    return bool(script.pair_styles(_SHIFTABLE_PAIRS)) and not _is_on(script, "shift")


def cutoff_mend(script: Script) -> str:
    """How to rid this potential's energy of its jumps."""
    mends = []
    if lacks_shift(script):
        # LAMMPS does not take the two together.
        where = "in place of `tail yes`" if _is_on(script, "tail") else "after the pair_style"
        mends.append(f"put `pair_modify shift yes` {where} in model.commands, which changes no force")
    if script.pair_styles(r"(.+/)?(coul|tip4p)/(cut|debye)(/.+)?"):
        mends.append("sum the charges with coul/long or coul/dsf, since a cut Coulomb term cannot be shifted")
    if not mends and (solver := script.setting("kspace_style")):
        mends.append(f"tighten the accuracy of kspace_style {solver}, or move the cutoff between shells of neighbours")
    return (
        ", and ".join(mends) or "use a potential that goes smoothly to zero, or a cutoff between shells of neighbours"
    )
