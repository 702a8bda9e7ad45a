"""The napari plug-in, a thin layer on the public API."""
