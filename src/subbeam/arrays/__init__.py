"""Array geometry, the named arrays, steering vectors and calibration."""
