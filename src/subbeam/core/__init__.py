"""What every other package builds on: blocks, flags, errors, limits, settings and their checks."""
