"""Regions, objects, their tables and their polygons."""
