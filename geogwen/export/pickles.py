"""A fit inside a pickle: the model file's content, and how it is to be run."""

from dataclasses import replace
from functools import partial
from typing import Any

from geogwen.export import old_pickles
from geogwen.export.archive import pack_table
from geogwen.export.migrations import VERSION, too_new
from geogwen.export.schema import from_content, to_content
from geogwen.fitting.outcome import Fit


def to_state(fit: Fit) -> dict[str, Any]:
    content = to_content(fit, partial(pack_table, for_pickle=True))
    return {"content": content, "n_jobs": fit.n_jobs, "progress": fit.progress}


def from_state(state: dict[str, Any]) -> Fit:
    if "content" not in state:
        state = old_pickles.as_version_1(state["_fit"])
    if state["content"]["version"] > VERSION:
        raise too_new(state["content"]["version"], "This pickled result")
    fit = from_content(state["content"])
    return replace(fit, n_jobs=state["n_jobs"], progress=state["progress"])
