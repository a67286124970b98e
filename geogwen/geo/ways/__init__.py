"""Distances by the shortest way, around barriers or along a network. See docs/barriers.md."""
