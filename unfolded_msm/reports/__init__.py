"""Whole experiments: the paper's figures, the speed benchmark and the study."""
