"""Features from a pretrained vision transformer, which describes each square *cell* of an image by what it shows."""
