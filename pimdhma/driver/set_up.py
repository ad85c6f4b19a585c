"""The stage before sampling: the proof of outside forces, and the force constants of the static lattice.

Each answer goes to a journal at once. A start that finds the journal does the same work from it without the calls, so
the stage resumes after a stop, and the points of a sweep that have the same forces pay for it once, by any route.
"""

import contextlib
import functools
import hashlib
import json
from collections.abc import Collection, Iterator
from pathlib import Path

from pimdhma.builders.system import probe_system
from pimdhma.common import units
from pimdhma.common.errors import InputError
from pimdhma.common.messages import log
from pimdhma.deck.deck import Deck
from pimdhma.deck.key import STAGING, Role
from pimdhma.deck.keys import key_named
from pimdhma.driver.options import Job
from pimdhma.forces.pool import ForcePool
from pimdhma.forces.recall import Answered
from pimdhma.forces.verify import verify
from pimdhma.methods.plan import Plan
from pimdhma.parallel.lock import companion, in_turn
from pimdhma.parallel.stopping import Stop
from pimdhma.storage.journal import Journal
from pimdhma.storage.layout import NO_STRESS
from pimdhma.storage.reader import Output
from pimdhma.system.system import System

_SAME_ENERGY = 1e-4  # eV for each atom; another build of a program may round a little differently
_SAME_VIRIAL = 3e-4  # likewise; about 3 MPa


def forces_identity(deck: Deck, ignored: Collection[str] = ()) -> str:
    """Equal for decks that have the same crystal and the same forces, whatever their masses and the `ignored` keys."""
    names = [name for name in deck.names([Role.STATE, Role.SAMPLING]) if name.startswith("model.")]
    names = [name for name in names if not (key_named(name).implicit and deck[name] == key_named(name).default)]
    meanings = {name: deck.meaning(name) for name in names if not (name.startswith("model.mass") or name in ignored)}
    return hashlib.sha256(json.dumps(meanings, sort_keys=True, default=str).encode()).hexdigest()[:16]


def remove_shared_set_up(folder: Path) -> None:
    for path in folder.glob(".set-up-*.calls"):
        path.unlink(missing_ok=True)


def probed(deck: Deck, system: System, pool: ForcePool) -> System:
    return probe_system(deck, system, lambda structure: functools.partial(pool.evaluate, structure))


class SavedCalls:
    """The calls of one job that no checkpoint has: of the set-up, and of a piece of work that a stop cut short."""

    def __init__(self, job: Job, pool: ForcePool, overwrite: bool) -> None:
        self._job, self._pool = job, pool
        self._own = Journal(companion(job.path, "calls"))
        if overwrite:
            self._own.remove()
        self._recent: list[Answered] = []
        self._calls_at_piece = 0

    @contextlib.contextmanager
    def _journal(self, stop: Stop) -> Iterator[Journal]:
        if self._job.sweep_folder is None:
            yield self._own
            return
        path = self._job.sweep_folder / f".set-up-{forces_identity(self._job.deck)}.calls"
        with in_turn(path, stop):
            yield Journal(path)

    def set_up(self, deck: Deck, system: System, stop: Stop) -> System:
        """Proves the forces, and completes a system that has no statics yet."""
        pool = self._pool
        with self._journal(stop) as journal:
            journals = [journal] if journal is self._own else [journal, self._own]
            pool.recall.learn(record for each in journals for record in each.values())

            def save(new: Answered) -> None:
                while pool.recall.is_stale and journals:
                    journals.pop().remove()
                journal.put(str(len(journal)), new.record())

            pool.on_answers = save
            try:
                verify(deck, system.structure, pool)
            except InputError:
                journal.remove()  # Once the fault is mended, it must not be judged by these answers.
                raise
            if system.statics is None:
                log.info("Finding the force constants of the static lattice.")
                system = probed(deck, system, pool)
        pool.on_answers, self._calls_at_piece = self._recent.append, pool.calls
        return system

    def piece_is_done(self) -> None:
        self._recent.clear()
        self._calls_at_piece = self._pool.calls
        if self._own:
            self._own.remove()

    def piece_was_cut_short(self) -> int:
        """Returns how many calls it saved. They are counted when the piece is done again."""
        for new in self._recent:
            self._own.put(str(len(self._own)), new.record())
        self._pool.calls = self._calls_at_piece
        return sum(len(new.positions) for new in self._recent)


def checked_forces(plan: Plan, pool: ForcePool, earlier: Output | None) -> list[str]:
    """Refuses forces that have changed. Returns the warnings of their proof, at this start or an earlier one."""
    found = {warning.partition(":")[0]: warning for warning in [*pool.warnings, *(earlier.warnings if earlier else ())]}
    if earlier and plan.deck["model.verify"]:
        before, atoms = float(earlier.statics().energy), earlier.atoms
        if abs(pool.site_energy - before) > _SAME_ENERGY * atoms + 1e-6 * abs(before) + 10 * pool.energy_noise:
            raise InputError(
                f"{earlier.path} began with other forces: the static energy was {before / atoms:.6f} eV per atom, and "
                f"is now {pool.site_energy / atoms:.6f}. Restore the potential, or choose another output with -o"
            )
        was, now = earlier.statics().virial, pool.site_virial
        allowed = _SAME_VIRIAL * atoms + 1e-4 * abs(was).max() + 100 * pool.energy_noise
        if now is not None and (change := abs(now - was).max()) > allowed:
            raise InputError(
                f"{earlier.path} began with another stress: that of the static lattice has changed by "
                f"{change / earlier.structure.volume / units.GIGAPASCAL:.2g} GPa, though its energy has not. Restore "
                "the calculator's settings, or choose another output with -o"
            )
    if plan.has_pressure and not pool.has_stress:
        if plan.deck.method != STAGING:
            raise InputError("this run began with a stress, and the forces now come without one; switch it on again")
        # Its E and C_V do not rest on the stress.
        found[NO_STRESS] = (
            f"{NO_STRESS}: a part of this run had no stress, so it has no pressure. Mend: run afresh with forces that "
            "give a stress."
        )
    return list(found.values())
