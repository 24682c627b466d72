"""Chooses the number of targets, and gives each its error bars."""
