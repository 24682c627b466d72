"""Searches a wide planar grid by a Fourier transform of the covariance, for the beamformer and the tracker."""
