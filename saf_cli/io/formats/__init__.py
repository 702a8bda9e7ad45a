"""The readers and writers of the formats in the registry."""
