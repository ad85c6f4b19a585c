"""The stage after sampling a surrogate: true calls at beads of each point's rings, which go into its output."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pimdhma.analysis.summary import summarise
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import TrajectoryError
from pimdhma.driver import budget
from pimdhma.driver.ledger import Ledger
from pimdhma.driver.options import Job
from pimdhma.driver.resume import continued_deck
from pimdhma.driver.surrogate_point import surrogate_method, surrogate_of, surrogate_plan
from pimdhma.methods.hmc import rings
from pimdhma.methods.hmc.method import PhononHmc
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.parallel.lock import in_turn
from pimdhma.parallel.stopping import Stop
from pimdhma.sampling.state import Chains
from pimdhma.storage import surrogate_records as records
from pimdhma.storage.journal import Record, as_text
from pimdhma.storage.reader import Output, open_output
from pimdhma.storage.skeleton import Contents
from pimdhma.storage.writer import Writer
from pimdhma.surrogate.correction import taylor_series
from pimdhma.surrogate.coverage import HOLE, extremeness, overshoots

_SHORTEST_STEP, _LONGEST_STEP = 0.02, 0.06  # in ln β; noisy forces need the longer, and exact ones gain by the shorter
_MOVES_BETWEEN = (4, 100)
_FORCE_SCALE = 0.5  # eV/Å, of a thermal force
_DIVISION = (
    "division"  # the record of how the next batch is divided, so that a kill while it is drawn up changes nothing
)


class _Point(NamedTuple):
    output: Output
    plan: HmcPlan
    method: PhononHmc


@contextlib.contextmanager
def _opened(job: Job, stop: Stop) -> Iterator[_Point]:
    """A point whose sampling is finished, with its chains where they ended."""
    with in_turn(job.path, stop), open_output(job.path) as output:
        with stop.at_once():
            plan = surrogate_plan(continued_deck(job.deck, output), output.surrogate, output)
            method = surrogate_method(plan, output.surrogate, 1)
        _, header, state = output.checkpoint()
        method.restore(state, header.step)
        yield _Point(output, plan, method)


def _moves_between(output: Output) -> int:
    """Enough for a chain to forget its last ring, as the slowest of the run's monitors has it."""
    run = summarise(output)
    monitors = run.chain_report.monitors.values() if run.chain_report else ()
    fewest = min((each.independent for each in monitors), default=run.steps)
    return int(np.clip(math.ceil(2 * run.steps / fewest), *_MOVES_BETWEEN))


def _request(point: _Point, calls: int, batch: int, earlier_rings: int) -> Record | None:
    """As many rings as so many calls allow; None if that is none."""
    (sampler, tuning, groups), stored, plan = point.method.production, point.output.surrogate, point.plan
    sent = rings.beads_to_send(sampler.action, earlier_rings + np.arange(calls))
    sent = sent[np.cumsum(sent) * budget.calls_for_a_bead(plan) <= calls]
    if not len(sent):
        return None
    surrogate, structure = surrogate_of(stored), sampler.action.structure

    random = np.random.default_rng([plan.settings.seed, batch])

    def displacements(chains: Chains) -> Floats:
        return (chains.positions / structure.root_masses).reshape(-1, structure.atoms, 3)

    def choice(path: Chains, count: int) -> rings.Choice:
        scores = extremeness(surrogate, structure, displacements(path)).reshape(len(path), -1)
        found = rings.choose(path, scores, count, random)
        if overshoots(surrogate, structure, np.eye(3), displacements(found.ring)).max() > HOLE:
            raise TrajectoryError(
                "sampling on the surrogate reached bond lengths far outside the range that it was fitted to. It may "
                "have found a hole (a region where the surrogate's energy is falsely low), so no true force call is "
                "spent there. Run afresh with a larger surrogate.calls or another run.seed, or lower state.temperature"
            )
        return found

    noise = math.inf if plan.deck.kind == "files" else float(stored[records.MODEL]["force_noise"])
    step = float(np.clip(4 * math.sqrt(noise / _FORCE_SCALE), _SHORTEST_STEP, _LONGEST_STEP))
    paths = rings.fresh_paths(sampler, tuning, groups, batch, _moves_between(point.output), len(sent))
    picked = rings.pick(sampler, tuning, map(choice, paths, sent), step, random)
    flat = {
        "supercells": picked.supercells.reshape(-1, 3, 3),
        "positions": picked.positions.reshape(-1, structure.atoms, 3),
    }
    masses = structure.root_masses[::3][structure.user_order] ** 2
    needs = {"pairs": np.array(plan.parameters.pairs), "masses": masses, "offset": np.array(surrogate.pulay_pressure)}
    return picked._asdict() | flat | needs


def _reduced(name: str, batch: Record) -> Record:
    """An answered batch, with what analysis needs in place of what it took to get that."""
    shape = batch["surrogate_energies"].shape  # (beads, calls)

    def by_bead(field: str) -> Floats:
        return batch[field].reshape(*shape, *batch[field].shape[1:])

    forces = by_bead("forces") - by_bead("forces").mean(axis=2, keepdims=True)
    gaps, energies = forces - batch["surrogate_forces"], by_bead("energies") - batch["surrogate_energies"]
    # Where the stress has an offset from the slope of the energy, the energy counts, as it does in the fit.
    offsets = batch["offset"] * abs(np.linalg.det(by_bead("supercells")))[..., None, None] * np.eye(3)
    virials = by_bead("virials") + offsets - batch["surrogate_virials"]
    slopes = -np.einsum("bcad,bcpad->bcp", gaps, batch["tangents"])
    if batch["generators"].any():
        slopes += np.einsum("bcde,bcpde->bcp", virials, batch["generators"])
    anharmonic, masses = batch["anharmonic_forces"][:, 0], batch["masses"][:, None]
    squares = [
        gaps[:, 0] ** 2,
        forces[:, 0] ** 2,
        (2 * anharmonic + gaps[:, 0]) * gaps[:, 0] / masses,
        anharmonic**2 / masses,
    ]
    kept = (
        "numbers",
        "supercells",
        "positions",
        "energies",
        "forces",
        "virials",
        "facts",
        "attempts",
        "actions",
        "weights",
        "owners",
    )
    return {field: batch[field] for field in kept} | {
        "differences": taylor_series([(i, j) for i, j in batch["pairs"]], energies[:, 0], slopes, batch["steps"]),
        "force_squares": np.sum(squares, axis=(2, 3)).T,
    }


class Corrections:
    """For the points of a deck, by their names. What each batch asks for depends on the deck and the answers alone."""

    def __init__(self, ledger: Ledger, jobs: Mapping[str, Job], plans: Mapping[str, HmcPlan]) -> None:
        self._ledger, self._journal, self._jobs, self._plans = ledger, ledger.journal, jobs, plans
        self._stop = ledger.forces.stop
        self.failures: dict[str, TrajectoryError] = {}

    def _own(self, name: str) -> dict[str, Record]:
        return records.batches(self._journal, records.CORRECTION, name)

    def _ask(self, name: str, calls: int) -> bool:
        """Whether they were enough for a ring."""
        own = self._own(name)
        try:
            with _opened(self._jobs[name], self._stop) as point, self._stop.at_once():
                request = _request(point, calls, len(own) + 1, sum(len(each["actions"]) for each in own.values()))
        except TrajectoryError as error:
            self.failures[name] = error
            return False
        if request:
            self._ledger.ask(records.correction_name(len(own) + 1, name), request)
        return bool(request)

    def _settle(self, names: Sequence[str]) -> None:
        """Gets the answers that these points wait for, and brings their outputs up to date."""
        batches = {batch: record for name in names for batch, record in self._own(name).items()}
        self._ledger.settle(list(batches), max(0, self._ledger.budget - self._ledger.promised), _reduced)
        notes = {"warnings": as_text(self._ledger.warnings())}
        for name in names:
            job, own = self._jobs[name], self._own(name)
            with open_output(job.path) as output:
                stored = output.surrogate
                is_current = own.keys() <= stored.keys() and output.deck["surrogate.calls"] == self._ledger.budget
                if is_current and np.array_equal(stored.get(records.NOTES, {}).get("warnings", []), notes["warnings"]):
                    continue
            with _opened(job, self._stop) as (output, plan, method):
                contents = Contents(
                    plan, job.deck, method.layout(), 0, output.warnings, {**stored, **own, records.NOTES: notes}
                )
                _, header, state = output.checkpoint()
                Writer.create(job.path, contents, state, header, output).close()

    def pilot(self, names: Sequence[str]) -> None:
        """The first batch of each of these points, whose sampling is finished."""
        trained = records.calls_made(records.batches(self._journal, records.TRAINING).values())
        shares = dict(
            zip(self._plans, budget.pilot_calls(list(self._plans.values()), self._ledger.budget - trained), strict=True)
        )
        for name in names:
            if not self._own(name):
                self._ask(name, min(shares[name], self._ledger.budget - self._ledger.promised))
        self._settle(names)

    def _standing(self, name: str) -> budget.Standing:
        with open_output(self._jobs[name].path) as output:
            report = summarise(output).chain_report
        assert report and report.surrogate
        plan, own = self._plans[name], self._own(name).values()
        sent = np.concatenate([np.bincount(each["owners"]) for each in own]) if own else np.empty(0, int)
        pattern = np.roll(sent[: rings.PERIOD], -len(sent)) if len(sent) >= rings.PERIOD else np.full(1, 2)
        return budget.Standing(report.surrogate, plan.deck.targets, pattern * budget.calls_for_a_bead(plan))

    def finish(self, names: Sequence[str]) -> None:
        """Further batches for all the points that have not failed, until the targets are met or the budget is spent."""
        while names := [name for name in names if name not in self.failures]:
            if (plan := self._journal.get(_DIVISION)) is None or not plan["calls"].size:
                left = self._ledger.budget - self._ledger.promised
                calls = budget.further_calls([self._standing(name) for name in names], left)
                wanted = {
                    name: [int(each), len(self._own(name))] for name, each in zip(names, calls, strict=True) if each
                }
                if not wanted:
                    return
                self._journal.put(_DIVISION, plan := {"calls": as_text(wanted)})
            division = records.text_of(plan["calls"])
            before = sum(batches for _, batches in division.values())
            for name, (calls_wanted, batches) in division.items():
                if name in names and len(self._own(name)) == batches:
                    self._ask(name, min(calls_wanted, self._ledger.budget - self._ledger.promised))
            self._settle(names)
            self._journal.put(_DIVISION, {"calls": np.empty(0, np.uint8)})
            if sum(len(self._own(name)) for name in division) == before:
                return
