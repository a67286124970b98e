"""The arguments that repeat a fit, with every choice of its search settled."""

import copy
from typing import Any

from geogwen.fitting.outcome import Fit


def settings(fit: Fit) -> dict[str, Any]:
    options, chosen = fit.options, fit.surface.description
    selects, gaussian = options.method != "gwr", options.family == "gaussian"
    found = {"formula": fit.data.terms.formula, **copy.deepcopy(vars(options))}
    del found["is_length"]
    found |= {
        "tuning": options.tuning if selects else "auto",
        "alpha": "auto",
        "dispersion": options.dispersion or ("auto" if gaussian else "local"),
        "errors": fit.errors,
        "time_bandwidth": fit.span,
    }
    if chosen.bandwidth is None:  # No option names each term's form, so the search runs again.
        return found | {
            "local_linear": "auto"
            if len(options.local_linear) > 1
            else bool(options.local_linear[0])
        }
    whole = options.bandwidth_type == "neighbors"
    return found | {
        "bandwidth": int(chosen.bandwidth) if whole else chosen.bandwidth,
        "local_linear": chosen.gradients if 0 < chosen.gradients < 1 else bool(chosen.gradients),
        "alpha": fit.surface.model.alpha if options.method == "gwen" else "auto",
    }
