"""The signal model: what one target looks like in one observation, with the errors of the array and the noise."""
