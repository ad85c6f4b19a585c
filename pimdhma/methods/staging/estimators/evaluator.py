"""Turns any set of estimators into samples. This is the one place where a mapping becomes (Ê, ĉ)."""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats, aligned_zeros
from pimdhma.deck.catalog import split_name
from pimdhma.methods.staging.estimators.base import Batch, Estimator, Mapping, Setting, as_rows, bead_mean
from pimdhma.methods.staging.estimators.products import mean_products
from pimdhma.methods.staging.kernels import Snapshots
from pimdhma.system.structure import Structure

_AT_ONCE = 4  # velocities held for one pass over the pairs
_RELATIVE_STEP = 1e-3  # δ/β: truncation and rounding are then both near 1e-6 k_B for each atom


def build_estimator(name: str, setting: Setting, reference: Any = None) -> Estimator:
    """`reference` is the PhononReference that the fitted estimators rest on."""
    kind, starts = split_name(name)
    module, _, function = kind.builder.partition(":")
    builder = getattr(importlib.import_module(f"pimdhma.methods.staging.estimators.{module}"), function)
    return builder(reference) if kind.fitted else builder(setting, starts) if kind.has_starts else builder(setting)


def make_batch(structure: Structure, snapshots: Snapshots, slots: slice, centred: Floats | None = None) -> Batch:
    """`centred` is space to use, if the caller keeps some."""
    positions = np.ascontiguousarray(snapshots.positions[:, slots])
    if structure.is_crystal:
        roots = structure.root_masses.reshape(-1, 3)
        centroids = positions.mean(axis=0).reshape(-1, *roots.shape)
        centre = np.einsum("sad,ad->sd", centroids, roots) / (roots[:, 0] ** 2).sum()
        centred = np.subtract(positions, (centre[:, None] * roots).reshape(len(centre), -1), out=centred)
    else:
        centred = positions
    energy, virial = snapshots.sums[slots].mean(axis=2).T
    return Batch(positions, centred, np.ascontiguousarray(snapshots.forces[:, slots]), energy, virial)


class Evaluator:
    def __init__(self, setting: Setting, estimators: dict[str, Estimator], samples: int) -> None:
        """Every batch has `samples` samples: a fixed shape keeps each sample's rounding the same in every run."""
        self._setting = setting
        self._estimators = estimators
        mappings = [mapping for estimator in estimators.values() for mapping in estimator.mappings]
        self._still = [mapping for mapping in mappings if not mapping.moves]
        self._moving = [mapping for mapping in mappings if mapping.moves]
        shape = (setting.ring.beads, samples, setting.structure.coordinates)
        self._velocities = aligned_zeros(max(1, min(_AT_ONCE, len(self._moving))), *shape)
        self._acceleration = aligned_zeros(*shape)
        self._centred = aligned_zeros(*shape)

    def __call__(self, snapshots: Snapshots, slots: slice = slice(None)) -> dict[str, dict[str, Floats]]:
        """Each estimator's columns of samples."""
        batch = make_batch(self._setting.structure, snapshots, slots, self._centred)
        beta, along = self._setting.ring.beta, {}
        for mapping in self._still:
            along[mapping] = mapping.follow(batch, self._velocities[0], self._acceleration)
        for first in range(0, len(self._moving), _AT_ONCE):
            group = self._moving[first : first + _AT_ONCE]
            along.update(zip(group, self._derivatives(batch, group), strict=True))
        results = {}
        for name, estimator in self._estimators.items():
            pairs = np.empty((2, len(estimator.mappings), len(batch.energy)))
            for index, mapping in enumerate(estimator.mappings):
                rest, slope, curvature = along[mapping]
                pairs[0, index] = mapping.energy + (batch.energy + rest) + beta * slope
                pairs[1, index] = mapping.heat - 2 * slope - beta * curvature
            results[name] = estimator.columns(batch, *pairs)
        return results

    def _derivatives(self, batch: Batch, group: Sequence[Mapping]) -> Floats:
        """W − U, DW and D²W for each mapping (mappings, 3, samples)."""
        model, ring = self._setting.model, self._setting.ring
        velocities, result = self._velocities[: len(group)], np.empty((len(group), 3, len(batch.energy)))
        acceleration = self._acceleration
        for mapping, velocity, terms in zip(group, velocities, result, strict=True):
            terms[:] = mapping.follow(batch, velocity, acceleration)
            if self._setting.finite_difference:
                step, energies = _RELATIVE_STEP * ring.beta, []
                for signed in (step, -step):
                    moved = batch.positions + signed * (velocity + signed / 2 * acceleration)
                    energies.append(bead_mean(model.energy(as_rows(moved)), ring.beads) - batch.energy)
                terms[1] += (energies[0] - energies[1]) / (2 * step)
                terms[2] += (energies[0] + energies[1]) / step**2
            else:
                terms[1:] -= mean_products((batch.forces, velocity), (batch.forces, acceleration))
        if not self._setting.finite_difference:
            result[:, 2] += bead_mean(model.curvature(as_rows(batch.positions), as_rows(velocities)), ring.beads)
        return result
