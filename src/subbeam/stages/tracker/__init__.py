"""Fits the directions of 1, 2, ... targets within one dwell. Tracks across dwells are in `subbeam.tracks`."""
