"""Simulation, statistics, sweeps and result files."""
