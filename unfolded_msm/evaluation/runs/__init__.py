"""Where a sweep runs and is kept: threads, Dask and the output folder."""
