"""The segmenters, which turn feature maps into labels."""
