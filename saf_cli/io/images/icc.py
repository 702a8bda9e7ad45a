"""Converts colours to sRGB by the ICC profile that a file holds, through Little CMS."""

import io
from functools import lru_cache

import numpy as np
from PIL import Image, ImageCms

_SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))


def to_srgb(rows: np.ndarray, profile: bytes) -> np.ndarray | None:
    """Rows of 8- or 16-bit RGB or CMYK as sRGB; None if the profile is sRGB already or, as viewers do, is ignored."""
    mode = "RGB" if rows.shape[1] == 3 else "CMYK"
    transform = _transform(profile, mode)
    if transform is None:
        return None
    if rows.dtype == np.uint8:
        return _apply(transform, rows, mode)
    import imagecodecs

    return imagecodecs.cms_transform(
        np.ascontiguousarray(rows[None]), profile, _SRGB.tobytes(), colorspace=mode.lower(), outcolorspace="rgb"
    )[0]


@lru_cache(maxsize=8)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    try:
        # Without its one-pixel cache a transform can be shared between threads.
        transform = ImageCms.buildTransform(io.BytesIO(profile), _SRGB, mode, "RGB", flags=ImageCms.Flags.NOCACHE)
    except ImageCms.PyCMSError:
        return None
    if mode == "RGB":
        # The many sRGB profiles differ by a rounding step, which would only disturb exact colours.
        lattice = (np.indices((16, 16, 16)).reshape(3, -1).T * 17).astype(np.uint8)
        if np.abs(_apply(transform, lattice, mode).astype(int) - lattice).max() <= 1:
            return None
    return transform


def _apply(transform: ImageCms.ImageCmsTransform, rows: np.ndarray, mode: str) -> np.ndarray:
    return np.asarray(transform.apply(Image.frombytes(mode, (len(rows), 1), rows.tobytes())))[0]
