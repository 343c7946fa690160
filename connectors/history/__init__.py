"""Historian exports: wide and long tables in CSV, Excel and Parquet, as blocks in time order.

tables → layout → times, numbers, quality → spill (sorted on disk) → pacing → reader
"""
