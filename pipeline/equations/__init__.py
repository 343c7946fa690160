"""Plant equations, shared by the physics witness and the simulator."""
