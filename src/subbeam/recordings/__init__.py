"""Readers and writers of recorded pulses, behind `reader.Recording`."""
