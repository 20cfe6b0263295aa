"""The filter whose particles each carry a Kalman filter."""
