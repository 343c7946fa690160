"""Declared balances, static and dynamic."""
