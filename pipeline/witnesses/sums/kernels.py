"""Learned sums are tested row by row exactly as declared balances are."""

from pipeline.witnesses.balances.kernels import learn, score

__all__ = ["learn", "score"]
