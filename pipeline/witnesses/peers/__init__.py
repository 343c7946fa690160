"""A tag's peers: a sparse regression, learned from history."""
