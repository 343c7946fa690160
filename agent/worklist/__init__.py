"""The worklist: each sensor's lasting error, and whether anything must be done about it now."""
