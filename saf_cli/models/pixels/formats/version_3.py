"""Format 3, of release 0.3. Its logarithms are never mirrored, and its contrasts follow the light as the ground."""

import json
from collections.abc import Mapping

import numpy as np

from saf_cli.models.pixels.formats import version_4
from saf_cli.models.pixels.model import PixelModel


def read(arrays: Mapping[str, np.ndarray]) -> PixelModel:
    light = dict(json.loads(str(arrays["choice"]))).get("light", 1.0)
    return version_4.read({**arrays, "flattening_powers": np.array([light, 1.0]), "log_mirrored": np.array(0)})
