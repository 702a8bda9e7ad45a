"""An image as all formats share it: its frames, axes and colours, and reading it piece by piece."""
