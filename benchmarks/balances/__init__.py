"""Reconciliation, dynamic balances and the ensemble, beside their published figures."""
