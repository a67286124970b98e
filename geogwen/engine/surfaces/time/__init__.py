"""Rows with times: what lasts, what changes, and a surface for each period."""
