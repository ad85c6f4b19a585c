"""The electrons' thermal free energy, as a term of βF."""

from collections.abc import Mapping

import numpy as np

from pimdhma.analysis.estimate import Estimate
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.thermodynamics import StatePoint
from pimdhma.builders.added_terms import Electrons, electrons
from pimdhma.common.errors import InputError
from pimdhma.deck.key import ELECTRONS
from pimdhma.storage.reader import Output


def electrons_of(output: Output, fitted: FittedReference) -> Electrons | None:
    if ELECTRONS in output.deck and len(fitted.point.directions) < 3:
        raise InputError(f"{output.path}: {ELECTRONS} is a function of the volume, which atoms in vacuum do not have")
    try:
        return electrons(output.deck, output.structure, fitted.structure.volume / output.atoms)
    except InputError as error:
        raise InputError(f"{output.path}: {error}") from None


def electronic_term(
    found: Electrons, fitted: FittedReference, point: StatePoint, others: Mapping[str, float] | None = None
) -> Estimate:
    """At the cell of `point`. It depends on no strain but the volume's. `others` is the sum of the other terms."""
    given, parameters, temperature = fitted.given, fitted.parameters, 1 / fitted.thermal.beta
    volume = given.volume * np.linalg.det(point.deformation) / given.atoms

    def of_order(strains: int) -> list[float]:
        """A derivative of βF in ln V, and that one's first and second in β."""
        value, slope, curvature = (found.derivative(temperature, volume, order, strains) for order in range(3))
        return [
            given.atoms * each for each in (value / temperature, value / temperature - slope, temperature * curvature)
        ]

    values = dict(zip(("value", "beta", "beta_beta"), of_order(0), strict=True))
    values |= dict(zip(("strain0", "beta_strain0", "beta_beta/strain0"), of_order(1), strict=True))
    values |= dict(zip(("strain0_strain0", "beta_strain0/strain0"), of_order(2)[:2], strict=True))
    values["strain0_strain0/strain0"] = of_order(3)[0]
    known = {*parameters.derivatives, *parameters.third_derivatives}
    term = Estimate.exact({name: value for name, value in values.items() if name in known})
    if others is None or point.pressure is None:
        return term
    return term + _longer_step(point, others, (Estimate.exact(others) + term).values())


def _longer_step(point: StatePoint, before: Mapping[str, float], after: Mapping[str, float]) -> Estimate:
    """The second order of the step to the pressure, from the derivatives `before` and `after` the term is added.

    The run's cell balances the pressure without the electrons. Theirs can swell it by a percent.
    """
    parameters = point.parameters
    steps = [point.leftover_strain(each) for each in (before, after)]
    strains, found = parameters.names[parameters.of_relaxed], {}
    for name in ("beta", *strains):
        pairs = ["_".join(sorted((name, each), key=parameters.names.index)) for each in strains]
        third = np.array([[after.get(f"{pair}/{each}", 0.0) for each in strains] for pair in pairs])
        found[name] = (steps[1] @ third @ steps[1] - steps[0] @ third @ steps[0]) / 2
    # βF itself is integrated from these first derivatives by the trapezoid rule, which would count a cubic thrice.
    found["value"] = -2 / 3 * np.array([found[name] for name in strains]) @ steps[1]
    return Estimate.exact(found)
