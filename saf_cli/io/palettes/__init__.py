"""Palette files: the colours, and the names beside them."""
