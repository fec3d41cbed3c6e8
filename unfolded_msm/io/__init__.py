"""Reading and writing files: arrays, channels, symbols and precoded vectors."""
