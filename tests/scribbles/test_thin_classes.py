"""The cue "lines"."""

import numpy as np
import pytest

import saf_cli
from tests.pictures import overlap, threads


@pytest.mark.parametrize(("contrast", "shape"), [(-30, (160, 192)), (30, (160, 192)), (40, (24, 60, 64))])
def test_strokes_find_lines_where_the_ground_is_unlike_that_under_them(contrast, shape):
    image, truth = threads(3, contrast, shape)
    strokes = (1 + truth) * np.isin(np.arange(shape[-1]), [2, 3, 4, 20, 21, 22])
    result = saf_cli.segment(image, scribbles=strokes, channels_last=False)
    assert overlap(result.labels == 2, truth) > 0.8 and result.trust["lines"] > 1
