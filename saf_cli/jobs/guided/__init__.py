"""Runs with --scribbles: which file belongs to which input, reading the strokes, and learning from them."""
