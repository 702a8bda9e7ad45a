"""Square patches that count as equal under rotations, reflections and shifts.

The squared distance of two patches is the mean, over their pixels, of the squared distance of the pixels' features.
"""
