"""Waveform inversion by least squares."""
