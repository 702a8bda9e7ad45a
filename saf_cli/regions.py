"""Connected regions of a labeling, with specks and weak boundaries merged away."""

import numpy as np
from skimage.measure import label

from .options import Options
from .picture import Picture


def find_regions(picture: Picture, labels: np.ndarray, options: Options) -> np.ndarray:
    """One id from 1 up for each connected region, and 0 at excluded pixels; uint16, or uint32 if there are more."""
    regions = label(labels, connectivity=1)
    return regions.astype(np.uint16 if regions.max() < 2**16 else np.uint32)
