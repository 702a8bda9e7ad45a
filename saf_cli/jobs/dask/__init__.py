"""Files and tiles on a Dask cluster."""
