"""Scoring files, folders and arrays against their truth."""
