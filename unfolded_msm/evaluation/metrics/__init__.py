"""What a sweep measures besides its bit and symbol errors: one file for each metric."""
