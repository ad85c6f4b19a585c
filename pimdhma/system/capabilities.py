"""What a model can do, and what it costs. Samplers and plans decide by these, and never by the kind of model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Capabilities:
    costly: bool  # A call costs more than the arithmetic around it, and may fail on a wild configuration.
    noisy: bool  # The forces may be rounded or not fully converged, so that differences need long steps.
    has_hessian: bool  # It gives the Hessian of each bond, and traces of the whole Hessian.
    joins_step: bool  # Its kernel runs inside the compiled step of `staging-md`.


ANALYTIC = Capabilities(costly=False, noisy=False, has_hessian=True, joins_step=True)
OUTSIDE = Capabilities(costly=True, noisy=True, has_hessian=False, joins_step=False)
CHEAP_WITHOUT_HESSIAN = Capabilities(costly=False, noisy=False, has_hessian=False, joins_step=False)
