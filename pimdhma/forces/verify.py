"""The proof, before any sampling, that the forces are those of this crystal. docs/outside-forces.md lists the checks.

Every tolerance is a fraction of the signal plus a multiple of the noise, which is measured along the way.
"""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pimdhma.common import units
from pimdhma.common.arrays import Floats, rms
from pimdhma.common.errors import InputError, RunError
from pimdhma.common.messages import log
from pimdhma.deck.deck import Deck
from pimdhma.deck.key import HMC
from pimdhma.deck.mends import is_unshifted
from pimdhma.forces.lammps_script import Script
from pimdhma.forces.lammps_styles import cutoff_mend, lacks_shift
from pimdhma.forces.pool import ForcePool
from pimdhma.forces.source import Declined
from pimdhma.system.pairs import nearest_distances
from pimdhma.system.structure import Structure

# Root mean square moves of one coordinate, in Å.
_RATTLE, _LONG_STEP = 0.03, 0.01
_SHORT_STEP = 2e-4  # large enough to change the last digit of a single-precision position many times
_SHORT_STEPS = 6
# Moves or strains in which hardly ever a pair crosses a cutoff. The first is lost in the rounding of tables.
_TINY = (1e-7, 1e-5)
_STRAIN = 0.005
_COMPRESSION = -np.eye(3)
_SHEAR = np.array([[0.6, 1.0, -0.4], [1.0, -0.9, 0.7], [-0.4, 0.7, 0.3]])

_THERMAL_PROBES, _JUMP = 6, 0.05  # and the jump that matters, as a share of a mode's energy
_SIGMAS = 6
_SAME_FORCES = 0.02  # of the forces that the rattle causes; a DFT grid alone breaks the symmetry by up to this
_WORK_TOLERANCE, _STRESS_TOLERANCE = 0.03, 0.2

_CELL_MENDS = {
    "socket": (
        "The client must take the whole cell that it is sent: LAMMPS needs a triclinic box (`region ... prism`). It "
        "must also list the atoms in the order in which pimdhma sends them"
    ),
    "ase": "The calculator must treat the cell as periodic, and tell atoms apart only as the structure file does",
    "lammps": "model.commands must treat all cells alike, and so cannot pick atoms by ID or by region",
}


class _Point(NamedTuple):
    positions: Floats  # (atoms, 3), in the user's order
    energy: float
    forces: Floats
    virial: Floats


@dataclass(frozen=True)
class _Noise:
    force: float  # eV/Å, of one component
    energy: float  # eV, of the supercell
    energy_bound: float  # the same with any jump counted in, for tolerances


def verification_calls(deck: Deck, structure: Structure) -> int:
    """For each start of a run. A check that is in doubt, as for a sharp cutoff, takes a few more."""
    sources = deck["model.workers"]
    if not deck["model.verify"]:
        return sources + 1 + _SHORT_STEPS
    return (
        2 * sources
        + 1
        + _SHORT_STEPS
        + 4
        + 2 * len(_strains(deck))
        + 2 * deck.wants_expansion
        + 3 * _thermal_probes(deck)
    )


def _thermal_probes(deck: Deck) -> int:
    """Only LAMMPS, whose calls are cheap, cuts pair potentials off with a jump by default."""
    return _THERMAL_PROBES * is_unshifted(deck)


def _strains(deck: Deck) -> list[Floats]:
    return [_COMPRESSION, _SHEAR][: (1 + deck.wants_expansion) * deck["model.stress"]]


def verify(deck: Deck, structure: Structure, pool: ForcePool) -> None:
    """Raises InputError for wrong forces, and fills in the pool's noise and time."""
    proof = _Proof(deck, structure, pool)
    if deck["model.verify"]:
        proof.check_every_atom_feels_a_force()
        proof.check_repeatable()
        proof.check_periodic()
        proof.check_work()
        proof.check_thermal_jumps()
        proof.check_precision()
        proof.check_strained_cells()


class _Proof:
    def __init__(self, deck: Deck, structure: Structure, pool: ForcePool) -> None:
        self._deck, self._structure, self._pool = deck, structure, pool
        self._seconds: list[float] = []
        sites = structure.sites[structure.user_order]
        # Every source starts with the sites, since some fix their neighbours at the first call.
        self._at_sites = self._on_each([sites] * pool.size)
        moves = np.random.default_rng(0).uniform(-1, 1, sites.shape)
        moves -= moves.mean(axis=0)
        moves *= _RATTLE / rms(moves)
        self._rattled = self._at(sites + moves)
        self._response = self._rattled.forces - self._at_sites[0].forces
        # Mostly along the force, for a large change in energy; partly along the rattle, which is never zero.
        direction = moves / _RATTLE - 2 * self._rattled.forces / (rms(self._rattled.forces) or 1)
        direction = np.clip(direction - direction.mean(axis=0), -6, 6)
        self._direction = direction / rms(direction)

        far = self._far_positions(sites, moves) if deck["model.verify"] else []
        self._line, self._far = [self._rattled], []
        for step in range(1, _SHORT_STEPS + 1):
            # In turn with distant points, or a self-consistent solver would only repeat its last error.
            self._far += [self._at(each) for each in far[step - 1 : step]]
            self._line.append(self._at(self._rattled.positions + step * _SHORT_STEP * self._direction))
        self._noise = self._measure_noise()
        pool.site_energy, pool.energy_noise = float(self._at_sites[0].energy), self._noise.energy_bound
        pool.force_noise, pool.call_seconds = self._noise.force, float(np.median(self._seconds))

    def _on_each(self, positions: list[Floats], strain: Floats | None = None) -> list[_Point]:
        """Row r on source r."""
        deformation = np.eye(3) + (0 if strain is None else strain)
        answers = self._pool.at_positions(self._structure.supercell @ deformation, np.array(positions) @ deformation)
        return [_Point(*each) for each in zip(positions, *answers, strict=True)]

    def _at(self, positions: Floats, strain: Floats | None = None) -> _Point:
        start = time.perf_counter()
        [point] = self._on_each([positions], strain)
        self._seconds.append(time.perf_counter() - start)
        return point

    def _far_positions(self, sites: Floats, moves: Floats) -> list[Floats]:
        """The rattle moved on by one cell, the rattle with atoms wrapped, and a long step back and forth."""
        rattled, step = self._rattled.positions, _LONG_STEP * self._direction
        return [sites + self._translated(moves), self._wrapped(rattled), rattled - step, rattled + step]

    def _translated(self, values: Floats) -> Floats:
        """Values (atoms, 3), each moved on by one cell along every edge."""
        return np.roll(values.reshape(*self._structure.repeats, -1, 3), 1, axis=(0, 1, 2)).reshape(-1, 3)

    def _wrapped(self, positions: Floats) -> Floats:
        """For each edge of the supercell, the atom that is furthest along it goes back by that edge."""
        supercell, positions = self._structure.supercell, positions.copy()
        for edge, atom in zip(supercell, (positions @ np.linalg.inv(supercell)).argmax(axis=0), strict=True):
            positions[atom] -= edge
        return positions

    def _measure_noise(self) -> _Noise:
        forces, energies = (np.array([getattr(point, name) for point in self._line]) for name in ("forces", "energy"))
        # A fourth difference of anything smooth is nothing at this step; its weights have squares that sum to 70.
        scatter = np.diff(forces, 4, axis=0) / math.sqrt(70)
        # A few pairs that cross a sharp cutoff are not noise.
        force = rms(scatter) if np.median(abs(scatter)) > 1e-3 * rms(scatter) else float(np.median(abs(scatter)))
        errors = np.diff(energies) - self._short_works()
        # Energies that do not change at all are rounded more coarsely than the scatter shows.
        gaps = np.diff(np.unique([*energies, *(point.energy for point in (*self._far, *self._at_sites))]))
        rounding = gaps.min() / math.sqrt(12) if len(gaps) and not np.diff(energies).all() else 0.0
        typical = max(rounding, float(np.median(abs(errors - np.median(errors)))))
        is_exact = force < 1e-9 * max(1.0, rms(self._response))
        return _Noise(0.0 if is_exact else force, typical, max(typical, float(errors.std(ddof=1))))

    def _short_works(self) -> Floats:
        """The change in energy that the forces imply for each short step."""
        slopes = np.array([self._slope(point) for point in self._line])
        return _SHORT_STEP * (slopes[1:] + slopes[:-1]) / 2

    def _slope(self, point: _Point) -> float:
        return -float((point.forces * self._direction).sum())

    def _difference(self, first: _Point, second: _Point, tolerance: float) -> str:
        """In words, if two results that should be equal are not."""
        scale, apart = rms(self._response), rms(first.forces - second.forces)
        if apart > tolerance * scale + _SIGMAS * self._noise.force:
            return f"forces of {scale:.2g} eV/Å change by {apart:.2g} eV/Å"
        allowed = tolerance * scale * _RATTLE * first.forces.size + 2 * _SIGMAS * self._noise.energy_bound
        if abs(first.energy - second.energy) > allowed + 1e-6 * abs(first.energy):
            return f"the energy changes by {abs(first.energy - second.energy):.2g} eV"
        return ""

    def _refuse(self, check: str, finding: str, mend: str) -> InputError:
        return InputError(
            f'the forces failed the check "{check}": {finding}. {mend}. '
            "If you are sure that they are right, set model.verify = false"
        )

    def _warn(self, code: str, finding: str, mend: str) -> None:
        if not any(warning.startswith(code) for warning in self._pool.warnings):
            self._pool.warnings.append(f"{code}: {finding}. Mend: {mend}.")
            log.warning(f"Warning: {self._pool.warnings[-1]}")

    def _warn_of_jumps(self, finding: str) -> None:
        mend = "use a cutoff that is smooth or shifted, or lies between shells of neighbours"
        if self._deck.kind == "lammps":
            mend = cutoff_mend(Script.of_deck(self._deck))
        self._warn(
            "energy-jumps", f"{finding}, because the energy jumps where pairs of atoms cross a sharp cutoff", mend
        )

    def _cell_mend(self) -> str:
        return _CELL_MENDS[self._deck.kind] + self._placeholders("lammps_data", "structure")

    def _placeholders(self, *names: str) -> str:
        """Advice on how a socket client can be told of the crystal, unless it already is."""
        options = [f"{{{name}}}" for name in names]
        if self._deck.kind != "socket" or any(option in (self._deck["model.command"] or "") for option in options):
            return ""
        return f"; {' or '.join(options)} in model.command tells it the crystal"

    def check_every_atom_feels_a_force(self) -> None:
        responses = [point.forces - self._at_sites[0].forces for point in (self._rattled, self._far[0])]
        felt = np.linalg.norm(responses, axis=(0, 2))
        if len(numb := np.flatnonzero(felt <= 1e-7 * felt.max())):
            mend = "The potential must cover every element, with a cutoff that reaches the neighbours"
            if self._deck.kind == "socket":
                mend = f"The client must hold all {len(felt)} atoms of the supercell"
                mend += self._placeholders("cells", "lammps_data", "structure")
            finding = f"{len(numb)} of {len(felt)} atoms feel no force when displaced, starting with atom {numb[0] + 1}"
            raise self._refuse("every atom feels a force", finding, mend)

    def check_repeatable(self) -> None:
        """All sources at once, each on another of the configurations that the first one did alone."""
        known = [self._rattled, self._far[0], *self._far[2:]]
        expected = [known[source % len(known)] for source in range(self._pool.size)]
        again = self._on_each([point.positions for point in expected])
        for source, (before, now, at_sites) in enumerate(zip(expected, again, self._at_sites, strict=True)):
            found = self._difference(before, now, 0.005) or self._difference(self._at_sites[0], at_sites, 0.005)
            if not found and before.virial.any() != now.virial.any():
                found = "only one of the two calls gives a stress"
            if found and self._pool.size == 1:
                mend = "The result must not depend on earlier calls: look for stale files, caches or neighbour lists"
                raise self._refuse("a call can be repeated", f"for the same positions, {found}", mend)
            if found:
                finding = f"when worker {source + 1} repeats what worker 1 did alone, {found}"
                mend = (
                    "All workers must have the same potential and settings, share no file, and not depend on earlier "
                    "calls"
                )
                raise self._refuse("all workers agree", finding, mend)

    def check_periodic(self) -> None:
        translated, wrapped = self._far[:2]
        expected = self._rattled._replace(forces=self._translated(self._rattled.forces))
        unlike_cells = self._difference(expected, translated, 5 * _SAME_FORCES)
        found = self._difference(self._rattled, wrapped, _SAME_FORCES)
        # Fixed neighbours or force constants cannot follow an atom that jumps, but a run never asks them to.
        # That all cells are alike proves the supercell just as well, if it has several along each edge.
        if found and (min(self._structure.repeats) == 1 or self._difference(expected, translated, _SAME_FORCES / 10)):
            finding = f"when atoms move by an edge of the supercell, {found}"
            raise self._refuse("the supercell is periodic", finding, self._cell_mend())
        if unlike_cells:
            finding = f"when the pattern of displacements is shifted by one unit cell, {unlike_cells}"
            raise self._refuse("all cells are alike", finding, self._cell_mend())

    def check_work(self) -> None:
        back, forth = self._far[2:]
        work = _LONG_STEP / 3 * (self._slope(back) + 4 * self._slope(self._rattled) + self._slope(forth))
        change, noise = forth.energy - back.energy, self._noise
        scatter = math.hypot(2 * noise.energy_bound, 2 * _LONG_STEP * noise.force * math.sqrt(self._direction.size))
        if abs(change - work) <= _WORK_TOLERANCE * abs(work) + _SIGMAS * scatter:
            return
        finding = f"the energy changes by {change:.4g} eV where the forces imply {work:.4g} eV"
        for tiny in self._tiny_steps():
            nearby = self._at(self._rattled.positions + tiny * self._direction)
            if _within((nearby.energy - self._rattled.energy) / tiny, self._slope(self._rattled), _WORK_TOLERANCE):
                return self._warn_of_jumps(finding)
        raise self._refuse(
            "forces match the change in energy",
            finding,
            "Look for a wrong unit or sign, a term that only one of them has, or forces that are not a gradient",
        )

    def check_thermal_jumps(self) -> None:
        """At the size of thermal motion, which may take pairs across a cutoff that the first rattle does not reach."""
        deck, structure, random = self._deck, self._structure, np.random.default_rng(1)
        stiffness, mass = rms(self._response) / _RATTLE, structure.masses.min()
        zero_point = 0.0 if deck["state.classical"] else units.HBAR * math.sqrt(stiffness / mass) / 2
        energy = math.hypot(deck["state.temperature"], zero_point)
        # Neighbours that move too make a crystal softer than one atom finds it.
        size = min(1.4 * math.sqrt(energy / max(stiffness, 1e-12)), 0.08 * nearest_distances(structure).min())
        allowed = _JUMP * energy * math.sqrt(max(structure.atoms / 32, 1)) + 2 * _SIGMAS * self._noise.energy_bound
        for _ in range(_thermal_probes(deck)):
            moves, step = size * random.uniform(-math.sqrt(3), math.sqrt(3), (2, structure.atoms, 3))
            points = [self._at(self._at_sites[0].positions + moves + side * step / 10) for side in (-1, 0, 1)]
            work = -float(np.dot([1, 4, 1], [np.vdot(point.forces, step) for point in points])) / 30
            if abs((change := points[2].energy - points[0].energy) - work) > allowed:
                self._warn_of_jumps(
                    f"at this temperature, the energy changes by {change:.4g} eV where the forces imply {work:.4g} eV"
                )

    def _tiny_steps(self) -> tuple[float, ...]:
        return _TINY if self._noise.force else _TINY[:1]

    def check_precision(self) -> None:
        deck, noise = self._deck, self._noise
        if deck["estimators.derivatives"] == "finite-difference":
            # A second difference in β, with steps of β/1000, for each atom and bead.
            scatter = math.sqrt(6) * noise.energy / deck["state.temperature"] / 1e-6 / self._structure.atoms
            cause = (
                f"the energy has noise of {noise.energy:.1g} eV, as from single precision or loose convergence, "
                f"which finite differences turn into {scatter:.1g} k_B in each bead's sample of C_V"
            )
            mend = 'estimators.derivatives = "analytic", or compute in double precision'
            if scatter > 1:
                raise self._refuse("energies are precise enough", cause, f"Set {mend}")
            if scatter > 0.05:
                self._warn("noisy-energy", cause, f"set {mend}")
        step = 20 * noise.force * _RATTLE / rms(self._response)
        if step > deck["model.difference_step"]:
            digit = 10 ** math.floor(math.log10(step))
            larger = f"model.difference_step to {math.ceil(step / digit) * digit:.1g} Å"
            mend = f"tighten the convergence, or raise {larger}"
            if deck.method == HMC:  # Its sampled derivatives ignore model.difference_step.
                mend = "tighten the convergence, or compute in double precision"
            finding = (
                f"the forces have noise of {noise.force:.1g} eV/Å, which makes their finite differences inaccurate"
            )
            self._warn("noisy-forces", finding, mend)

    def check_strained_cells(self) -> None:
        try:
            for strain in _strains(self._deck):
                self._check_stress(strain)
            if self._deck.wants_expansion:
                strain = 4 * _STRAIN * _SHEAR
                rattled = self._rattled.positions
                found = self._difference(self._at(rattled, strain), self._at(self._wrapped(rattled), strain), 0.02)
                if found and not self._difference(self._rattled, self._far[1], _SAME_FORCES):
                    finding = f"when atoms move by an edge of a sheared supercell, {found}"
                    raise self._refuse("a strained supercell is periodic", finding, self._cell_mend())
        except RunError as error:
            if self._deck.wants_expansion:
                raise RunError(f"in a strained cell, which this run needs, {error}") from None
            if not isinstance(error, Declined):
                raise RunError(
                    f"in a strained cell, {error}; if the source of the forces cannot handle a strained cell, set "
                    "model.stress = false"
                ) from None
            self._warn(
                "unchecked-stress",
                f"in a strained cell {error}",
                "check the stress yourself, or set model.stress = false",
            )

    def _check_stress(self, strain: Floats) -> None:
        """Compares the slope and the curvature of the energy under strain with those that the stress implies.

        A sound stress may miss one: plane waves and tail corrections shift the slope, and a sharp cutoff spoils
        either. A wrong unit or sign scales both alike.
        """
        sizes = _STRAIN * np.arange(3)
        points = [self._rattled, *(self._at(self._rattled.positions, size * strain) for size in sizes[1:])]
        slopes = [
            (point.virial * (strain @ np.linalg.inv(np.eye(3) + size * strain))).sum()
            for point, size in zip(points, sizes, strict=True)
        ]
        if not np.isfinite(slopes).all():
            return
        energies = [point.energy for point in points]

        def is_right_between_jumps(slope_tolerance: float, curvature_tolerance: float) -> bool:
            for tiny in self._tiny_steps():
                first, last = (
                    (self._at(self._rattled.positions, (sizes[end] + tiny) * strain).energy - energies[end]) / tiny
                    for end in (0, 2)
                )
                has_curvature = _within(last - first, slopes[2] - slopes[0], curvature_tolerance)
                if has_curvature or _within(first, slopes[0], slope_tolerance):
                    return True
            return False

        found = np.array([energies[2] - energies[0], energies[2] - 2 * energies[1] + energies[0]])
        implied = _STRAIN * np.array([(slopes[0] + 4 * slopes[1] + slopes[2]) / 3, (slopes[2] - slopes[0]) / 2])
        scatter = _SIGMAS * self._noise.energy_bound * np.sqrt([2, 6])
        agrees = abs(found - implied) <= _STRESS_TOLERANCE * abs(found) + scatter
        is_clear = abs(found) > scatter
        finding = f"under strain the energy changes by {found[0]:.3g} eV where the stress implies {implied[0]:.3g} eV"
        if agrees.all() or (agrees & is_clear).any():
            gaps = implied / found - 1 if is_clear.all() else np.zeros(2)
            is_off = abs(gaps * found) > _WORK_TOLERANCE * abs(found) + scatter
            has_factor = is_off.all() and _within(gaps[1], gaps[0], 0.3)
            # A wrong factor shows in the tiniest strain too, and a jump does not.
            is_in_doubt = has_factor or (
                is_off.any() and self._deck.kind == "lammps" and lacks_shift(Script.of_deck(self._deck))
            )
            if is_in_doubt and is_right_between_jumps(*abs(gaps) * is_off / 2):
                self._warn_of_jumps(finding)
            elif has_factor:
                self._warn("doubtful-stress", finding, "look for a wrong factor in the stress")
            return
        if is_right_between_jumps(_WORK_TOLERANCE, 0.3):
            return self._warn_of_jumps(finding)
        mend = (
            "correct the sign, unit or order of components of the stress, or set model.stress = false to do without a "
            "pressure"
        )
        factor = implied[0] / found[0] if is_clear[0] else math.nan
        allowed = abs(factor) * (_STRESS_TOLERANCE * abs(found[1]) + scatter[1])
        is_scaled = abs(factor * found[1] - implied[1]) <= allowed
        # With the curvature lost in noise, only a factor that no shift of the slope explains is proof.
        if is_scaled and (is_clear[1] or not 0.1 < abs(factor) < 10):
            raise self._refuse("stress matches the change in energy", finding, mend.capitalize())
        self._warn("doubtful-stress", finding, f"use a smooth cutoff or more plane waves, {mend}")


def _within(found: float, expected: float, tolerance: float) -> bool:
    return abs(found - expected) < tolerance * abs(expected)
