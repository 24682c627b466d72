"""Finds each echo of a dwell once, in range and Doppler, and gives it snapshots that hold no other."""
