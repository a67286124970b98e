"""Whole fitted surfaces, their scores and the search. Other code uses `base.Surface`."""
