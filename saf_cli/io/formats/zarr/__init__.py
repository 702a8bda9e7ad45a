"""Zarr in formats 2 and 3: bare arrays, OME-Zarr and the datasets of xarray."""
