"""Measurements of saf beside other training-free methods."""
