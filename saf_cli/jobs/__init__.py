"""Files in, files out: one input, a batch, tiles, a cluster. Nothing here prints."""
