"""From strokes as people draw them to evidence for their classes at every pixel."""
