"""Response families. Each is a link and a likelihood, in plain NumPy."""

from geogwen.engine.families.base import Family
from geogwen.engine.families.distributions import (
    Binomial,
    Gamma,
    Gaussian,
    Poisson,
    Shares,
    Tweedie,
)

GAUSSIAN = Gaussian()
# By the names that users give. `Shares` is what "binomial" becomes for shares with no totals.
FAMILIES = {one.name: one for one in (GAUSSIAN, Binomial(), Poisson(), Tweedie(), Gamma())}

__all__ = ["FAMILIES", "GAUSSIAN", "Family", "Gaussian", "Shares"]
