"""--split: objects are chosen among many candidates, from the coarsest level of a pyramid to the finest."""
