"""Print the time to trace objects' outlines, beside GDAL's: python -m benchmarks.outlines"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from rasterio.features import shapes
from skimage.measure import label

from benchmarks.markdown import print_head, print_row
from saf_cli.io.images.axes import cut
from saf_cli.measure.polygons import outlines

PATTERNS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "Dots on one ground": lambda y, x: (y % 4 > 1) & (x % 4 > 1),
    "Slanted stripes": lambda y, x: (y + x) // 3 % 2,
    "Noise": lambda y, x: np.random.default_rng(0).random(y.shape) < 0.5,
}


def _seconds(ids: np.ndarray) -> tuple[float, float]:
    """saf's and GDAL's."""
    began = time.process_time()
    list(outlines(ids.__getitem__, ids.shape, list(cut(ids.shape, (256, ids.shape[1])))))
    between = time.process_time()
    list(shapes(ids))
    return between - began, time.process_time() - between


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[449, 897, 1793], help="897 gives 50,176 dots")
    sides = parser.parse_args().sides
    print_head("Outlines", ["Pattern", "Pixels", "Objects", "Seconds per megapixel", "Times GDAL's"])
    for name, pattern in PATTERNS.items():
        for side in sides:
            ids = label(pattern(*np.indices((side, side))) + 1, connectivity=1).astype(np.int32)
            own, gdal = _seconds(ids)
            print_row([name, f"{ids.size:,}", f"{ids.max():,}", own / ids.size * 1e6, own / gdal])


if __name__ == "__main__":
    main()
