"""Gives existing outputs the files of their deck's added terms, which change no sample."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.builders.added_terms import check_added_terms, electrons
from pimdhma.common.errors import InputError
from pimdhma.common.messages import log
from pimdhma.deck.deck import Deck
from pimdhma.deck.key import ADDED_TERMS
from pimdhma.driver.options import Job
from pimdhma.driver.resume import continued_deck, nothing_left
from pimdhma.forces.objects import FINGERPRINT
from pimdhma.parallel.lock import exclusive
from pimdhma.storage import surrogate_records as records
from pimdhma.storage.amending import replace_deck
from pimdhma.storage.reader import Output, open_output


def _with_terms_of(deck: Deck, old: Deck) -> Deck:
    terms = {name: deck[name] for name in ADDED_TERMS if name in deck}
    values = {name: value for name, value in old.values.items() if name not in ADDED_TERMS}
    files = {name: content for name, content in old.files.items() if name not in map(old.values.get, ADDED_TERMS)}
    return replace(old, values=values | terms, files=files | {name: deck.files[name] for name in terms.values()})


def _is_finished(deck: Deck, output: Output) -> bool:
    """Raises InputError if the output is another run's, or if the terms do not suit it."""
    if FINGERPRINT in output.deck:  # Comparing the calculator would take force calls.
        deck = deck.updated({FINGERPRINT: output.deck[FINGERPRINT]})
    finished = nothing_left(continued_deck(deck, output), output)
    finished &= deck["surrogate.calls"] == output.deck["surrogate.calls"]
    finished &= not deck.has_surrogate or bool(records.batches(output.surrogate, records.CORRECTION))
    if output.header.step > output.equilibration:
        electrons(deck, output.structure, FittedReference(output).structure.volume / output.atoms)
    return finished


def _outdated(job: Job) -> bool | None:
    """None if its output needs no change, and else whether it is finished."""
    with contextlib.ExitStack() as stack:
        try:
            output = stack.enter_context(open_output(job.path))
        except InputError:  # There is none, or the run itself will report it.
            return None
        if all(job.deck.meaning(name) == output.deck.meaning(name) for name in ADDED_TERMS):
            return None
        return _is_finished(job.deck, output)


def store_added_terms(jobs: Sequence[Job], overwrite: bool) -> set[Path]:
    """Returns the finished outputs that it changed. It changes none unless the terms suit every job."""
    for job in jobs:
        check_added_terms(job.deck)
    outdated = [] if overwrite else [(job, finished) for job in jobs if (finished := _outdated(job)) is not None]
    for job, _ in outdated:
        path = Path(os.path.realpath(job.path))
        with exclusive(path):
            with open_output(path) as output:
                resolved, given = (_with_terms_of(job.deck, each) for each in (output.deck, output.given))
            replace_deck(path, resolved, replace(given, text=job.deck.text))
        terms = " and ".join(name for name in ADDED_TERMS if name in job.deck)
        log.info(f"{job.path} now has {terms or 'no added term'}.")
    return {job.path for job, finished in outdated if finished}
