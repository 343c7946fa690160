"""Figures that users define as arithmetic on validated tags, with limits."""
