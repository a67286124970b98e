"""The arguments that repeat a fit, with every choice of its search settled."""

import copy
import math
from typing import Any

from geogwen.fitting.outcome import Fit


def settings(fit: Fit) -> dict[str, Any]:
    options, chosen = fit.options, fit.surface.description
    selects, gaussian = options.selector.selects, fit.family.is_gaussian
    found = {"formula": fit.data.terms.formula, **copy.deepcopy(vars(options))}
    del found["is_length"]
    found |= fit.data.space.settings
    found |= {
        "tuning": options.tuning if selects else "auto",
        "alpha": "auto",
        "kernel": fit.surface.model.kernel.name,
        "dispersion": options.dispersion or ("auto" if gaussian else "local"),
        # With times, the data decide on several kinds of noise, and no one word names them all.
        "errors": options.errors if options.time else fit.errors,
        "time": fit.data.clock and fit.data.clock.argument(options.time),
        "time_bandwidth": fit.span,
        # The same search finds the same curves and products again.
        "nonlinear": "auto" if options.nonlinear else False,
    }
    whole = options.bandwidth_type == "neighbors"
    if chosen.bandwidth is not None:
        found["bandwidth"] = int(chosen.bandwidth) if whole else chosen.bandwidth
        found["alpha"] = fit.surface.model.selector.alpha if options.method == "gwen" else "auto"
    elif chosen.whitened:
        local = zip(fit.names, chosen.bandwidths, strict=True)
        given = {name: int(k) if whole else k for name, k in local if math.isfinite(k)}
        found["bandwidth"] = given or None
    else:  # Backfitting ends where its searches led it, so they run again.
        several = len(options.local_linear) > 1
        return found | {"local_linear": "auto" if several else bool(options.local_linear[0])}
    share = chosen.gradients
    return found | {"local_linear": share if 0 < share < 1 else bool(share)}
