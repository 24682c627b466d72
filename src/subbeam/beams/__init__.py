"""Cutting dwells, whitening, the search and the beam bank."""
