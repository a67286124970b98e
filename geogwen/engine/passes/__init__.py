"""Many targets at once: the rows, the model, and blocks of targets on threads or Dask."""

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows

__all__ = ["Model", "Rows", "Runner"]  # Pickles of release 0.1.0 look for the first two here.
