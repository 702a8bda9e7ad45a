"""Outliers: pixels that belong to no class, such as those of a scale bar or of dust, and must not take one."""
