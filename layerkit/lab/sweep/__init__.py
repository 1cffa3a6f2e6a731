"""A grid of runs on Dask. Only `cluster` needs the `sweep` extra."""
