"""The layer loop, one file for each architecture, and checkpoints."""
