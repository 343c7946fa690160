"""A nonlinear plant model, followed by a Kalman filter."""
