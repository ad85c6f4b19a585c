"""The nodes of βF − βF_h = ∫ β<W̄> dλ, from the harmonic reference at λ = 0 to the crystal at λ = 1.

They are Kronrod's seven, of which three are Gauss's. The two rules' difference checks the integral.
"""

import numpy as np
from numpy.polynomial import legendre

from pimdhma.common.arrays import Floats


def _weights(nodes: Floats) -> Floats:
    """Of the rule on [0, 1] that integrates the polynomial through these nodes."""
    return np.linalg.solve(legendre.legvander(2 * nodes - 1, len(nodes) - 1).T, np.eye(len(nodes))[0])


# Kronrod's new nodes are the roots of Stieltjes's polynomial.
_NEW = np.roots([1, 0, -10 / 9, 0, 155 / 891])
NODES = (1 + np.sort(np.concatenate([legendre.leggauss(3)[0], _NEW]))) / 2
WEIGHTS = _weights(NODES)
COARSE_WEIGHTS = np.insert(_weights(NODES[1::2]), [0, 1, 2, 3], 0)
COLUMNS = {f"node{index}": f"beta W at a coupling of {node:.6f}" for index, node in enumerate(NODES)}
