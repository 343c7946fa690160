"""Operating modes: when the plant has changed, and whether it has been here before."""
