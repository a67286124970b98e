"""Tests and diagnostics, on top of the engine."""
