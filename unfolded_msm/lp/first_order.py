"""The MSM program by the first-order iteration alone, for OFDM symbols too large for the simplex."""


def solve_first_order(h, s, link): ...
