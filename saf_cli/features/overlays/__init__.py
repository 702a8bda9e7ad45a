"""Overlays: what was drawn over an image, such as a data bar, a frame, padding, a scale bar or a caption.

They lie in an image that has noise, but have neither noise nor blur, and they have a drawn shape. A real region that is
clipped has no noise either, but its neighbours lead up to its value, and its outline is not ruled.
"""
