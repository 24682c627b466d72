"""From the chirps of an FMCW frame to the snapshots of its echoes, by a windowed range-Doppler map."""
