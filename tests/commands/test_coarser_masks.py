"""A mask that was made on a coarser level of a pyramid."""

import numpy as np
import pytest

from tests.commands.running import cells, save

IMAGE = cells((83, 102))[0]


def enlarged(mask, factors, shape):
    return mask[
        np.ix_(*(np.minimum(np.arange(n) // f, m - 1) for n, f, m in zip(shape, factors, mask.shape, strict=True)))
    ]


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(("factor", "shape"), [(2, (42, 51)), (3, (27, 34)), (4, (20, 25)), (16, (6, 7))])
def test_it_is_enlarged_however_its_size_was_rounded(segmented, request, tiled, factor, shape):
    if tiled:
        request.getfixturevalue("in_tiles")
    mask = np.random.default_rng(0).random(shape) < 0.7
    result = segmented("a.png", IMAGE, "-c", 4, "--mask", save("small.png", mask))
    assert np.array_equal(result.labels > 0, enlarged(mask, [factor] * 2, IMAGE.shape[:2]))
    assert f"{factor} times as coarse" in " ".join(result["notes"]) and not result["warnings"]


@pytest.mark.parametrize(("depth", "factor"), [(10, 1), (5, 2), (1, 10)])
def test_a_volume_s_may_have_fewer_slices(segmented, depth, factor):
    mask = np.random.default_rng(0).random((depth, 12, 15)) < 0.7
    save("a.tif", cells((10, 24, 30))[0][..., 0], imagej=True, metadata={"axes": "ZYX"})
    result = segmented("a.tif", None, "-c", 2, "--mask", save("small.npy", mask.squeeze()))
    assert np.array_equal(result.labels > 0, enlarged(mask, (factor, 2, 2), (10, 24, 30)))


@pytest.mark.parametrize("shape", [(42, 25), (55, 68), (166, 204), (82, 101)])
def test_other_sizes_are_refused(saf, shape):
    done = saf("segment", save("a.png", IMAGE), "--mask", save("m.png", np.ones(shape, bool)))
    assert done.refused(1, "83 × 102", "whole factor")


def test_strokes_and_truths_are_not_enlarged(saf):
    small = save("small.png", np.arange(42 * 51).reshape(42, 51).astype(np.uint8) % 3)
    assert saf("segment", save("a.png", IMAGE), "--scribbles", small).refused(1, "same size")
    assert saf("score", "a.png", small).refused(1, "same size")
