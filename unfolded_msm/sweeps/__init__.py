"""The public face of a sweep: its call, and results that draw and save themselves."""
