"""Segmentation without training data, by self-assignment flows."""
