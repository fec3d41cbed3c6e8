"""Constellations, DACs, waveforms, channel models and receivers. No files, no Numba."""

from unfolded_msm.link import modulations  # noqa: F401 - it lists the constellations' names
