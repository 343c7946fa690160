"""Simulated plants with known truth. Start from `simulation.simulate` or `live.LivePlants`."""
