"""The simulated plants on the wire. Every plant is on both servers."""
