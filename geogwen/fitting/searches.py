"""What a search found, as notes and as a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geogwen.engine import defaults
from geogwen.engine.surfaces.base import Surface
from geogwen.engine.surfaces.one_bandwidth import scored_places
from geogwen.engine.surfaces.one_regression import is_one_regression
from geogwen.engine.surfaces.search import Search
from geogwen.errors import warn
from geogwen.fitting import cautions
from geogwen.fitting.task import Chosen, Task
from geogwen.prepare.options import Options


def search_notes(task: Task, chosen: Chosen) -> list[str]:
    """Return the summary's notes, and warn of a doubtful bandwidth."""
    notes = [*chosen.notes]
    if confounded := [task.data.terms.names[j] for j in chosen.surface.description.within]:
        notes.append(
            f"Warning: the places' lasting levels go with {', '.join(confounded)}. So the effect "
            "is measured by what happens within a place when the term changes there. Differences "
            "between places, which one regression for the whole map uses too, are part of const."
        )
    if is_one_regression(chosen.surface) and 0 not in task.held_coefficients:
        plain = "least-squares regression" if task.model.family.is_gaussian else "regression (GLM)"
        notes.append(
            "These data show no noise that neighbours share, and nothing that varies over the map. "
            f"They may be too few for that. So the fit is one plain {plain} for the whole map."
        )
    elif not chosen.by_term and (note := _bandwidth_note(task, chosen)):
        notes.append(note)
    searched = chosen.search or any((chosen.by_term or {}).values())
    if searched and len(task.rows.places.points) > defaults.SEARCH_PLACES and not task.options.time:
        count = scored_places(task.rows, task.options.whitens and task.choices.leave_out)
        notes.append(f"Candidates were scored at a well-spread sample of {count:,} locations.")
    return notes


def _bandwidth_note(task: Task, chosen: Chosen) -> str | None:
    options, surface, search = task.options, chosen.surface, chosen.search
    if chosen.verdicts and not chosen.verdicts.local().any():
        return "No term varies over the map, so the bandwidth is that of const alone."
    if search is None or options.bandwidth is not None or len(search.candidates) < 2:
        return None
    if cautions.warns_of_few_places(task.data, options, surface):
        return "The neighbourhoods hold only a few places, so the maps are mostly noise."
    bandwidth, spatial = surface.description.bandwidth, surface.description.noise.is_spatial
    if bandwidth == search.candidates[0]:
        warn(
            f"The best bandwidth, {bandwidth:g}, is at the lower bound of the search, so the maps "
            "may be noisy. That happens when a strong local pattern is missing from the formula. "
            + ("Give a wider one with bandwidth=." if spatial else 'Add errors="spatial".')
        )
        return "The bandwidth is the smallest that the search tries."
    if bandwidth == search.candidates[-1] and _is_flat(search, options, surface):
        return "The widest bandwidth does as well as any: the relationship may be global."
    return None


def _is_flat(search: Search, options: Options, surface: Surface) -> bool:
    """Say whether gradients add next to nothing at the widest bandwidth."""
    if not surface.description.gradients:
        return True
    scores = search.scores[-1]
    size = surface.rows.n if options.criterion == "aicc" else abs(scores.min())
    return not options.local_linear[0] and scores[0] - scores.min() < 0.005 * size


def search_table(chosen: Chosen, refits: Sequence[float]) -> pd.DataFrame:
    tables = [
        _scores(one, refits).assign(term=name) for name, one in (chosen.by_term or {}).items()
    ]
    if chosen.search and chosen.search.spans:
        tables += [_search_over_time(chosen.search, refits, chosen.surface.description.gradients)]
    return pd.concat(tables, ignore_index=True) if tables else _scores(chosen.search, refits)


def _scores(search: Search | None, refits: Sequence[float]) -> pd.DataFrame:
    """Return each candidate's best score without gradients, and with them."""
    candidates, scores = search[:2] if search else (np.empty(0), np.empty((0, len(refits))))
    linear = sorted({share > 0 for share in refits})
    scores = np.column_stack(
        [scores[:, (np.array(refits) > 0) == kind].min(axis=1) for kind in linear]
    )
    return pd.DataFrame(
        {
            "bandwidth": np.repeat(candidates, len(linear)),
            "local_linear": np.tile(linear, len(candidates)),
            "score": scores.ravel(),
        }
    )


def _search_over_time(search: Search, refits: Sequence[float], gradients: float) -> pd.DataFrame:
    """Return the search at each bandwidth in time. One of what lasts has no such bandwidth."""
    parts = [
        _scores(part, refits if part.scores.shape[1] > 1 else [gradients]).assign(
            time_bandwidth=span
        )
        for span, part in search.spans
    ]
    if not any(part.scores is search.scores for _, part in search.spans) and len(search.scores):
        parts.insert(0, _scores(search, refits))
    return pd.concat(parts, ignore_index=True)
