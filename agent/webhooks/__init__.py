"""Alarms and the weekly worklist, posted to chat and maintenance systems."""
