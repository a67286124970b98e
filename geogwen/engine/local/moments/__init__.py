"""Sums over wide neighbourhoods, from moments that nearby targets share."""
