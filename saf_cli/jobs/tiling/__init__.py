"""Inputs that pass the memory limit: fit to a sample, then predict tile by tile."""
