"""The coordinate reference system (CRS) of a map, which says where on the globe its coordinates lie."""

import io
from typing import Any

import numpy as np
import rasterio
import tifffile

from saf_cli.io.sizes.calibration import Tag


def crs_of(tags: tuple[Tag, ...]) -> Any:
    """The CRS that GDAL reads from these tags, or None."""
    stream = io.BytesIO()
    tifffile.imwrite(stream, np.zeros((1, 1), np.uint8), extratags=[(*tag, True) for tag in tags])
    with rasterio.Env(), rasterio.MemoryFile(stream.getvalue()) as memory, memory.open(driver="GTiff") as dataset:
        return dataset.crs or dataset.gcps[1]
