"""Compiled CPU loops over plain arrays. Each names the twin that defines it."""
