"""The extractors, which turn a picture into feature maps."""
