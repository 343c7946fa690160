"""Historian exports: wide and long tables in CSV, Excel and Parquet, as blocks in time order.

files → tables → header → sample → weighing → layout → intake (clock, numbers, quality)
→ spill (sorted on disk) → pacing → reader
"""
