"""A layer with a robust weight on each row.

No option but the family and the time changes the weights. So they are the same for every method,
and a fit that is given its own settings comes out the same.
"""

from dataclasses import replace

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.noise.outliers import robust_weights
from geogwen.engine.passes import Runner
from geogwen.engine.surfaces.time.noise_in_time import with_trends
from geogwen.errors import InputError
from geogwen.fitting.reading import expand
from geogwen.prepare.observations import Observations, check_information
from geogwen.prepare.options import Options
from geogwen.prepare.response import family_of


def with_robust_weights(data: Observations, options: Options, runner: Runner) -> Observations:
    """Return the data with a weight on each row that can be fitted, and NaN on the others."""
    rows = with_trends(data.rows) if options.time else data.rows
    family = family_of(options, rows.y, False)
    weights = robust_weights(rows, family, data.terms.candidates, runner)
    full = expand(weights[np.argsort(rows.index)], data.status == 0)
    weighted = replace(data, robust=full)
    try:
        check_information(weighted, options)
    except InputError:  # Such as a category whose few rows are all odd.
        return replace(data, robust=np.maximum(full, defaults.LEAST_ROBUST))
    return weighted
