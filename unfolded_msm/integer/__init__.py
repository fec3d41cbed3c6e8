"""The unfolded networks in integers: their bit-true definition, and their export as C."""
