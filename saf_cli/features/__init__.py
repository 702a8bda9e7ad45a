"""What is compared: the values of pixels, invariant patches, or texture."""
