"""Constellations, DACs, waveforms, channel models and receivers. No files, no Numba."""
