"""Models of the whole map, and the test that settles each term."""
