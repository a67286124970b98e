"""A bandwidth for each term: blocks of local models, or standard multiscale GWR."""
