"""How often a `staging-md` run samples, and the force calls that follow from it."""

from pimdhma.deck.catalog import split_name
from pimdhma.deck.deck import Deck


def steps_between_samples(deck: Deck, estimator: str) -> int:
    return (split_name(estimator)[0].fitted and deck["estimators.phonon_every"]) or deck["run.sample_every"]


def calls_in_steps(deck: Deck, steps: int) -> int:
    """The outside force calls that the first `steps` of a resolved deck make."""
    beads, passes = deck["state.beads"] or 1, steps
    for name in deck["estimators.use"]:
        if name != "td" and not (name == "cvir" and beads == 1):
            samples = max(0, steps - deck["run.equilibration"]) // steps_between_samples(deck, name)
            passes += 2 * min(split_name(name)[1], beads) * samples
    return beads * passes
