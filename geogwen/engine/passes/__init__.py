"""Many targets at once: blocks, threads and Dask."""

# Pickles of release 0.1.0 look for these two names here.
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows

__all__ = ["Model", "Rows"]
