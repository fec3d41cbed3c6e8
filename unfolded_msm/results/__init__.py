"""A sweep's outcome as data, with its statistics, words and files. Nothing here needs torch."""
