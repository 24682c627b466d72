"""Where a pipeline gets its pulses: live feeds, scenes and replayed recordings."""
