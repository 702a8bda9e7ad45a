"""Shared classes that follow each image's exposure: a gain and an offset for each channel.

probe.py samples an image, profile.py says what the classes looked like when they were learned, search.py finds the
exposure that explains one by the other, and reference.py does all that among the images that are being learned from.
"""
