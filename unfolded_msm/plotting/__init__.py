"""Charts of results, drawn by Matplotlib or written for pgfplots."""
