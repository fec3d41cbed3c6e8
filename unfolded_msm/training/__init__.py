"""Lightning training of the unfolded network."""
