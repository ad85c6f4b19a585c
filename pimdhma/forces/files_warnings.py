"""What the answers of a run's jobs show only when they are seen together."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from pimdhma.common.messages import job_list, plural
from pimdhma.forces.batches import Answer

_LEAST_JUMP = 0.5  # in μ_B for the supercell; one flipped spin is 2
_SPREADS_IN_A_JUMP = 6


def facts_warnings(answers: Mapping[int, Answer]) -> list[str]:
    """`answers` are by the number of their call."""
    return [*_settings(answers), *_moments(answers), *_given_up(answers)]


def _by_name(answers: Mapping[int, Answer], fact: str) -> dict[str, dict[int, str | float]]:
    found: dict[str, dict[int, str | float]] = defaultdict(dict)
    for number, answer in sorted(answers.items()):
        for name, value in answer.facts.get(fact, {}).items():
            found[name][number] = value
    return found


def _settings(answers: Mapping[int, Answer]) -> Iterator[str]:
    differences = []
    for name, values in _by_name(answers, "settings").items():
        groups = defaultdict(list)
        for number, value in values.items():
            groups[value].append(number)
        if len(groups) > 1:
            usual, *others = sorted(groups, key=lambda value: -len(groups[value]))
            odd = ", ".join(f'"{value}" in {job_list(groups[value])}' for value in others)
            differences.append(f'{name} is {odd}, and "{usual}" in the other {len(groups[usual])}')
    if differences:
        yield (
            "settings: the jobs were not all run with the same settings, so their energies are not consistent: "
            f"{'; '.join(differences)}. Mend: give all jobs one set of settings, with the k mesh fixed by its "
            "divisions and not by a spacing, and run afresh."
        )


def _moments(answers: Mapping[int, Answer]) -> Iterator[str]:
    """A moment varies smoothly with the geometry. A jump is a gap in its values that is wide against their spread."""
    for name, by_job in _by_name(answers, "moments").items():
        numbers, values = np.array(list(by_job)), np.abs(np.array(list(by_job.values()), float))
        ordered, middle = np.sort(values), np.sort(values)[len(values) // 2]
        low, high = -np.inf, np.inf
        for gap in np.flatnonzero(np.diff(ordered) > _LEAST_JUMP):
            is_above = ordered[gap] >= middle
            most = ordered[: gap + 1] if is_above else ordered[gap + 1 :]
            spread = 1.48 * np.median(np.abs(most - np.median(most)))  # A standard deviation that ignores outliers.
            if ordered[gap + 1] - ordered[gap] > _SPREADS_IN_A_JUMP * spread:
                low, high = (low, min(high, ordered[gap])) if is_above else (ordered[gap + 1], high)
        if (odd := (values < low) | (values > high)).any():
            yield (
                f"moment: the supercell's {name} magnetic moment is about {np.median(values[~odd]):.2f} μ_B, but jumps "
                f"by up to {np.abs(values - np.median(values[~odd])).max():.2f} in {job_list(numbers[odd].tolist())}, "
                "so those jobs found another magnetic state. Mend: give the structure better starting moments, or "
                "fix the total moment in the template, and run afresh."
            )
            return


def _given_up(answers: Mapping[int, Answer]) -> Iterator[str]:
    if failed := [number for number, answer in answers.items() if "failed" in answer.facts]:
        yield (
            f"skipped: {len(failed)} of {plural(len(answers), 'call')} gave no answer ({job_list(failed)}). The "
            "configurations that fail tend to be the most distorted ones, so leaving them out can bias the result. "
            "Mend: if they are more than a few in a hundred, find settings with which they converge, and run afresh."
        )
