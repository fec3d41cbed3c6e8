"""The learned network and its checkpoint format."""
