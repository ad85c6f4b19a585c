"""Formulas that treat each entry of a few arrays by itself. One formula serves NumPy and `compiled.pointwise`.

A formula adds, subtracts and multiplies its inputs. It returns two tuples: the *fields* to keep entry by entry, and the
*terms* to sum over each chain. An input is (chains, rows, columns), as the first must be; or (rows, columns), which all
chains share; or (chains,); or one number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats

Results = tuple[tuple[Any, ...], tuple[Any, ...]]
Formula = Callable[..., Results]


class Outcome(NamedTuple):
    fields: tuple[Floats, ...]  # each (chains, rows, columns)
    sums: Floats  # (terms, chains)


def plain(formula: Formula, *inputs: Any) -> Outcome:
    fields, terms = formula(*(each[:, None, None] if np.ndim(each) == 1 else each for each in inputs))
    return Outcome(fields, np.array([term.sum(axis=(1, 2)) for term in terms]))
