"""TIFF and BigTIFF, with the conventions of OME, ImageJ, GeoTIFF and tifffile."""
