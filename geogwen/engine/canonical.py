"""The binomial and Poisson families in lanes, for local models that are fitted by IRLS.

Only plain GWR and the published method need them. The default fits Gaussian working rows.
"""

import math
from typing import Any

from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.elementary import exp, positive

BINOMIAL, POISSON = 1, 2
Code = int | None  # The Gaussian code is None, so that numba compiles no IRLS for it.


@compiled
def link(family: int, mean: float) -> float:
    return math.log(mean / (1 - mean) if family == BINOMIAL else mean)


@inlined
def residual_and_variance(family: int, y: Any, eta: Any) -> tuple[Any, Any]:
    odds = exp(eta)
    if family == POISSON:
        return y - odds, odds
    failure = 1 / (1 + odds)  # Not 1 - mean, which rounds to 0 and would hide separation.
    return (y - (1 - y) * odds) * failure, odds * failure * failure


@inlined
def unit_loss(family: int, y: Any, eta: Any) -> Any:
    """Return 2(b(η) - yη): the deviance of one unit, less a part that no fit changes."""
    if family == POISSON:
        return 2 * (exp(eta) - y * eta)
    above = positive(eta)
    return 2 * (above + lanes.log(1 + exp(eta - 2 * above)) - y * eta)
