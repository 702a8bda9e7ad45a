"""Dictionaries of locally invariant patches: fit one to pictures, and assign it to others."""
