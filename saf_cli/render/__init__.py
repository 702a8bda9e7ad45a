"""Pictures for people, as RGB or RGBA arrays of 8 bits."""
