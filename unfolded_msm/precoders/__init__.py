"""One interface, one file per method, one table of names."""
