"""The live agent under load and under faults, with real processes on loopback."""
