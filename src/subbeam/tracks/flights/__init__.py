"""Tracks that follow range, speed and direction together, through cells and looks. Such a track is a flight."""
