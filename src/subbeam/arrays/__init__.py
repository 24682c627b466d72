"""Array geometry, steering, the searched sector and its beam bank, and array files."""
