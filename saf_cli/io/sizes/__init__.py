"""How large a pixel is and where it lies."""
