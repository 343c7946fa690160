"""The physics witness on the drum boiler: `detection` and `speed`."""
