"""Sums and duplicates that were found in the data, tested as balances."""
