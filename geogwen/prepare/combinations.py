"""The one table of options that do not go together. All others combine."""

from typing import Any

from geogwen.engine.families import FAMILIES
from geogwen.errors import InputError
from geogwen.prepare.columns import fold
from geogwen.prepare.options import Options


def check_combination(options: Options, given: dict[str, Any]) -> None:
    """`given` has the options as the user gave them."""
    for clashes, message in _refusals(options, given):
        if clashes:
            raise InputError(message)


def _refusals(options: Options, given: dict[str, Any]) -> list[tuple[bool, str]]:
    method, family, selector = options.method, FAMILIES[options.family], options.selector
    multiscale, timed = options.multiscale, options.time is not None
    linear_only, has_alpha = min(options.local_linear) > 0, given["alpha"] != "auto"
    holds_intercept = any(fold(name) in ("const", "b_const") for name in options.constant)
    by_total = options.bandwidth_type not in ("neighbors", "distance")
    return [
        # One option is a setting of a part that the others leave out.
        (
            options.trials is not None and family.size != "trials",
            'trials= needs family="binomial".',
        ),
        (
            options.exposure is not None and family.size != "exposure",
            'exposure= needs family="poisson", "tweedie" or "gamma".',
        ),
        (
            family.estimates_scale and not selector.guarded,
            f'Plain GWR and the published method have no family="{family.name}". Use a method '
            'that selects, and with bandwidth= add tuning="refit_bic".',
        ),
        (
            family.estimates_scale and options.dispersion not in (None, 1),
            f'The dispersion of family="{family.name}" is always estimated. Leave out dispersion=.',
        ),
        (
            given["nonlinear"] not in ("auto", False) and not selector.guarded,
            "Plain GWR and the published method look for no curves. Leave out nonlinear=, or use a "
            'method that selects, and with bandwidth= add tuning="refit_bic".',
        ),
        (
            not timed and options.time_bandwidth is not None,
            "time_bandwidth= needs a column as time=.",
        ),
        (
            has_alpha and method != "gwen" and (not selector.selects or options.alpha != 1),
            'alpha= mixes the two penalties of method="gwen". Use that method.',
        ),
        (
            not selector.selects and (given["tuning"] != "auto" or not options.refit),
            'method="gwr" selects nothing, so it takes no tuning= or refit=False. Leave them out, '
            "or use a method that selects.",
        ),
        (
            multiscale and not options.refit,
            "A multiscale fit selects by the local BIC of a refit. Leave out refit=False.",
        ),
        (
            selector.guarded and not options.refit,
            'tuning="refit_bic" scores each set of terms by its refit, so it needs refit=True.',
        ),
        (
            not selector.guarded and any(0 < share < 1 for share in options.local_linear),
            'A share as local_linear= needs tuning="refit_bic" and a method that selects. Give '
            "True or False.",
        ),
        (
            selector.grouped and not linear_only,
            'method="lagr" is always locally linear. Leave out local_linear=False.',
        ),
        (
            not selector.grouped and linear_only and not options.refit,
            "local_linear=True is a kind of refit, so it needs refit=True.",
        ),
        (
            isinstance(options.bandwidth, dict) and not multiscale,
            "A bandwidth for each term needs multiscale=True.",
        ),
        (
            holds_intercept and not multiscale,
            'Holding the intercept ("const") constant needs multiscale=True.',
        ),
        # Nobody needs these: another option does the job, or a block has too few terms to tell.
        (
            multiscale and (method in ("lagr", "gwl") or selector.selects != selector.guarded),
            "A multiscale fit selects one term at a time, by the local BIC. Use method "
            '"gwen", "gwal" or "gwr", and leave out tuning=.',
        ),
        (
            multiscale and has_alpha,
            "A multiscale fit selects one term at a time, so alpha= has no effect. Leave it out.",
        ),
        (
            multiscale and by_total,
            'A multiscale fit takes bandwidth_type "neighbors" or "distance" only.',
        ),
        (
            multiscale and options.criterion not in ("cv", "cv" if selector.selects else "aicc"),
            'A multiscale fit is scored by criterion="cv", or by "aicc" with method="gwr".',
        ),
        (
            timed and multiscale and not selector.selects,
            'Standard multiscale GWR has no time. Leave out method="gwr", or leave out time=.',
        ),
        (
            timed and holds_intercept,
            'With time=, each period has a level of its own, so "const" cannot be held constant.',
        ),
        # The statistics forbid these: spans can be compared only on places that are left out whole.
        (
            timed and options.criterion not in ("cv", "cv_abs"),
            'With time=, the two bandwidths are compared on places left out. Use criterion="cv" or '
            '"cv_abs": the other scores would take the rows of one place as independent.',
        ),
        (
            timed and by_total,
            'With time=, bandwidth_type is "neighbors" or "distance": a share of all rows would '
            "mean something else for each bandwidth in time.",
        ),
        (
            timed and selector.jackknife,
            "The jackknife picks its penalty on the rows at each place, so it cannot compare "
            'bandwidths in time. Add tuning="bic".',
        ),
    ]
