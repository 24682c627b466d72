"""Measuring an array: from sources at known directions, from its own traffic, and checks of its wiring."""
