"""A tag's own past: the filter-cleaner and the Hampel identifier."""
