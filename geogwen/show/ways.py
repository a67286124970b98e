"""What distance means in a fit with barriers or a network, in words."""

from geogwen.engine import status
from geogwen.fitting.outcome import Fit
from geogwen.geo.units import format_length
from geogwen.show.text import listed

_WAYS = {"barriers": "around the barriers", "network": "along the network"}
_ASTRAY = {"barriers": "inside a barrier", "network": "off the network"}
_LISTED_PARTS = 5


def distance_facts(fit: Fit) -> dict[str, str]:
    """Return the summary's rows, of which straight lines have none."""
    space, chart = fit.data.space, fit.data.space.chart
    if chart is None:
        return {}
    mean, worst, straight = chart.errors
    facts = {
        "Distance": f"the shortest way {_WAYS[chart.option]}"
        + f", with {_counted(chart.gaps, 'small gap')} closed" * bool(chart.gaps),
        "Embedding": f"distances between nearby places are off by {mean:.0%} on average (straight "
        f"lines: {straight:.0%}), and 19 in 20 by at most {worst:.0%}",
    }
    longest, limit = (
        format_length(float(f"{length:.2g}"), space.in_metres)
        for length in (chart.longest_move, chart.tolerance)
    )
    astray, stranded = _ASTRAY[chart.option], int((fit.data.status == status.STRANDED).sum())
    if chart.moved:
        facts["Moved"] = f"{_counted(chart.moved, 'row')} that lay up to {longest} {astray}"
    if stranded:
        facts["Left out"] = f"{_counted(stranded, 'row')} that lay over {limit} {astray}"
    if len(chart.parts) > 1:
        sizes = [f"{rows:,}" for rows in chart.parts[:_LISTED_PARTS]]
        sizes += ["fewer"] * (len(chart.parts) > _LISTED_PARTS)
        facts["Parts"] = (
            f"{len(chart.parts):,} that no way joins, with {listed(sizes)} rows. They share "
            "nothing but the whole map's terms."
        )
    return facts


def distance_methods(fit: Fit) -> list[str]:
    """Return the sentence for a paper's methods, of which straight lines need none."""
    chart = fit.data.space.chart
    if chart is None:
        return []
    return [
        f"Distances were shortest paths {_WAYS[chart.option]}, embedded in three dimensions by "
        f"multidimensional scaling (mean error between nearby places: {chart.errors[0]:.0%})."
    ]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
