"""Measurements on a label image."""
