"""How well found labels agree with true ones. All of it follows from counts of pixels."""
