"""Files that lie over an image, such as masks and strokes."""
