"""Noise that nearby places share: its estimate, and the filter that removes it."""
