"""From an estimator's samples to the derivatives of βF, with the bead correction. This sees arrays only.

A derivative is returned as one value for each sample. Their mean is the estimate, and their scatter about it is the
estimate's first-order change with that sample. So any function of the means inherits its errors and correlations.
"""

from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.harmonic.free_energy import Thermal
from pimdhma.sampling.parameters import Parameters

DECAY = 3.5  # Ω/ω̄: cubic and quartic terms lose their correlation at about 3ω̄ and 4ω̄
OTHER_DECAY = 3.0  # the change from using this estimates what the correction leaves


def kappa(tau_hbar: float, mean_square: float, decay: float = DECAY) -> float:
    """κ = [(X/2) coth(X/2) − 1]/2Ω², with X = τħΩ. It tends to (τħ)²/24."""
    half = tau_hbar * decay * np.sqrt(mean_square) / 2
    series = 1 / 3 - half**2 / 45 + 2 * half**4 / 945 - half**6 / 4725 + 2 * half**8 / 93555
    return float(tau_hbar**2 / 8 * (series if half < 0.2 else (half / np.tanh(half) - 1) / half**2))


class Weight(NamedTuple):
    """What κ depends on."""

    tau_hbar: float
    mean_square: float  # ω̄²
    slopes: Floats  # (parameters − 1,): of ω̄²

    @classmethod
    def of(cls, thermal: Thermal, beads: int, squares: Floats, slopes: Floats) -> "Weight":
        """From ω² (phonons,) and its slopes (parameters − 1, phonons)."""
        return cls(
            thermal.beta * thermal.hbar / beads * (not thermal.classical), float(squares.mean()), slopes.mean(axis=1)
        )

    def strained(self, parameters: Parameters, strain: int, step: float) -> "Weight":
        """A small step away in one strain, which counts from 0."""
        mean_square, slopes = self.mean_square + step * self.slopes[strain], self.slopes.copy()
        slopes[parameters.strains :] *= mean_square / self.mean_square
        return Weight(self.tau_hbar, mean_square, slopes)

    def derivatives(self, parameters: Parameters, decay: float) -> tuple[float, Floats, Floats]:
        """κ, its first derivatives (parameters,), and its second (pairs,)."""
        step = 1e-3
        steps = step * np.eye(len(parameters.names))

        def at(shift: Floats) -> float:
            return kappa(self.tau_hbar * (1 + shift[0]), self.mean_square + float(self.slopes @ shift[1:]), decay)

        first = [(at(each) - at(-each)) / (2 * step) for each in steps]
        second = [
            sum(a * b * at(a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)) / (2 * step) ** 2
            for i, j in parameters.pairs
        ]
        return at(0 * steps[0]), np.array(first), np.array(second)


def _centred(values: Floats) -> Floats:
    return values - values.mean(axis=-1, keepdims=True)


class Averages:
    """Each result is (`Parameters.derivatives`, samples). Samples cannot give the uncorrected βF itself, which is 0."""

    def __init__(self, parameters: Parameters, samples: Floats) -> None:
        """`samples` is (columns, samples)."""
        self._parameters, count, pairs = parameters, len(parameters.names), len(parameters.pairs)
        a_first, a_second = samples[:count], samples[count : count + pairs]
        self._i, self._j = i, j = np.array(parameters.pairs).T
        da = _centred(a_first)
        together = da[i] * da[j]
        fluctuation = together
        if (elastic := parameters.elastic) and elastic.shear_pairs and elastic.has_equal_partners:
            # First derivatives take no force pass, so every partner of a shear can add to its covariance.
            of_strains, fluctuation = da[parameters.of_strains], together.copy()
            fluctuation[-len(elastic.shear_pairs) :] = (elastic.averaging @ of_strains * of_strains).sum(axis=1)
        self.uncorrected = np.vstack([np.zeros(samples.shape[1]), a_first, a_second - fluctuation])
        if not parameters.quantum:
            return
        self._q, q_first, q_second = samples[count + pairs], samples[count + pairs + 1 : -pairs], samples[-pairs:]
        dq, dq_first = _centred(self._q), _centred(q_first)
        with_q = da * dq
        self._q_first = q_first - with_q
        mean_with_q = with_q.mean(axis=1, keepdims=True)
        third_cumulant = _centred(together) * dq - mean_with_q[i] * da[j] - mean_with_q[j] * da[i]
        self._q_second = q_second - da[i] * dq_first[j] - da[j] * dq_first[i] - _centred(a_second) * dq + third_cumulant

    def bead_correction(self, weight: Weight, decay: float = DECAY) -> Floats:
        """κ<Q>, which is added to βF."""
        if not self._parameters.quantum:
            return np.zeros(self.uncorrected.shape)
        value, first, second = weight.derivatives(self._parameters, decay)
        i, j, first, second = self._i, self._j, first[:, None], second[:, None]
        bent = value * self._q_second + first[i] * self._q_first[j] + first[j] * self._q_first[i] + second * self._q
        return np.vstack([value * self._q, value * self._q_first + first * self._q, bent])
