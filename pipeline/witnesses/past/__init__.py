"""A tag's own past: one Kalman filter over its last readings, and three ways to tune it."""
