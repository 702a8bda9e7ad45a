"""--split: each object is chosen among many candidates, by its shape, intensity and outline."""
