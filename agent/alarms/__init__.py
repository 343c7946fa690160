"""The life of an alarm, from a condition to its acknowledgement. Only `history` does I/O."""
