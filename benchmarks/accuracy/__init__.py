"""How well the verdict holds on recorded and simulated plants."""
