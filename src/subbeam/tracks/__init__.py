"""Association and Kalman filtering from dwell to dwell."""
