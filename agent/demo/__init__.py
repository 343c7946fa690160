"""`tagwarden demo`: simulated plants, a broker and the real service, in one go."""
