"""Finds the cells that may hold a target, and forms their beams."""
