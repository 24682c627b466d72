"""Array geometry, steering, the searched sector and its beam bank, calibration, and array files."""
