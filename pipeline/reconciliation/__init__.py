"""Weighted least squares under any equations: from the config to values and uncertainties."""
