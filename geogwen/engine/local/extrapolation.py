"""The check behind status 11, for local models that have no guards."""

from geogwen.engine.compiling import compiled
from geogwen.engine.local.design import TERMS, Local
from geogwen.engine.local.linalg import inverse_diagonal
from geogwen.engine.local.priors import WholeMap

# Gradients raise a variance about sixfold at the map's edge, and far more out on an island.
_CARRIED = 25.0
_LESS_ODD = 1 / 3  # Of `WholeMap.plausible`: what is odd enough in a value that they carried.


@compiled
def is_extrapolated(local: Local, q: int, kept: int, whole: WholeMap, mass: float) -> bool:
    """Say whether a coefficient is both odd and unsupported, for rows of this mean mass.

    It is unsupported if its term hardly varies nearby, or if it rests on its gradients.
    """
    for a in range(1, kept):
        j = (local.columns[a] - TERMS) // 3
        gap = abs(local.beta[a] - whole.values[j])
        if gap > _LESS_ODD * whole.plausible[j]:
            inverse_diagonal(local.factor, q, a + 1, local.roots, local.spare)
            variance = local.spare[a]
            if gap > whole.plausible[j] and mass * variance > whole.limits[j]:
                return True
            inverse_diagonal(local.factor, kept, a + 1, local.roots, local.spare)
            if variance > _CARRIED * local.spare[a]:
                return True
    return False
