"""What the tuned kernels stand on: compilation and its cache, vector lanes, and threads."""
