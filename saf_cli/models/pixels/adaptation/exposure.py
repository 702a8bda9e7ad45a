"""A picture as it would look at the exposure that a model was learned at."""

from dataclasses import replace

import numpy as np

from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.models.prototypes import as_type
from saf_cli.picture import Picture

_BLOCK_VALUES = 2**16


def expose(picture: Picture) -> Picture:
    """Its `adaptation` is applied to its values, which keep their type, and to its light."""
    adaptation, light = picture.adaptation, picture.illumination
    if not adaptation or adaptation.gain is None:
        return picture
    gain, offset = adaptation.gain, adaptation.offset
    if light:  # without levels, --flatten on leaves the brightness to the gain
        black, ground = float(np.mean(gain * light.black + offset)), float(np.mean(gain) * light.ground)
        light = replace(light, black=black, levels=np.empty(0), ground=ground)
    if adaptation.changes:
        picture = picture.converted(lambda values: _exposed(values, gain, offset))
    return replace(picture, illumination=light, adaptation=replace(adaptation, gain=None))


def _exposed(values: np.ndarray, gain: np.ndarray, offset: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint8:
        tables = as_type(gain[:, None] * np.arange(256) + offset[:, None], values.dtype)
        return np.stack([table.take(values[..., channel]) for channel, table in enumerate(tables)], axis=-1)
    exposed = np.empty_like(values)

    def fill(lines: slice) -> None:
        with np.errstate(over="ignore"):
            exposed[lines] = as_type(gain * values[lines] + offset, values.dtype)

    parallel_map(fill, row_blocks(len(values), _BLOCK_VALUES // values[0].size + 1))
    return exposed
