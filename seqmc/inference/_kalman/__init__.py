"""The Kalman family: exact, extended and unscented."""
