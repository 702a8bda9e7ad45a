"""What --split makes of scenes whose objects are known."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.objects_scenes import known_sizes
from saf_cli.compiled.threads import using_threads
from saf_cli.io.images.axes import cut
from saf_cli.measure.objects import find_objects
from saf_cli.measure.pieces import Labelled
from saf_cli.measure.splitting import pyramid, selection
from saf_cli.measure.splitting.candidates import classify


def found_in(image, labels, of=(2,), block=None, trusted=False, memory=None, **choices):
    values, boxes = image.reshape(*labels.shape, -1), list(cut(labels.shape, block or labels.shape))
    labelled = Labelled(labels.shape, boxes, labels.__getitem__, values.__getitem__, None, trusted, memory)
    return find_objects(labelled, int(labels.max()), split=True, of=of, **choices)


def split(*arguments, **choices):
    found = found_in(*arguments, **choices)
    return found.numbers[found.ids]


def discs(shape, centres, radius):
    """The number of the disc that each pixel lies in."""
    away = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1)[..., None, :] - np.array(centres), axis=-1) / radius
    return (away.argmin(axis=-1) + 1) * (away.min(axis=-1) <= 1)


def photographed(levels, noise=0.03):
    return ndimage.gaussian_filter(1.0 * levels, 0.8) + np.random.default_rng(0).normal(0, noise, levels.shape)


def above(image, level):
    return 1 + (ndimage.gaussian_filter(image, 0.7) > level).astype(np.uint8)


def matches(ids, truth, least=0.8):
    """Whether each true object has a found one with this intersection over union, and no others were found."""
    shared = np.zeros((truth.max() + 1, ids.max() + 1))
    np.add.at(shared, (truth, ids), 1)
    overlaps = shared / (shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared + 1e-9)
    return ids.max() == truth.max() and overlaps[1:, 1:].max(axis=1).min() > least


GRID = [(y, x) for y in (25, 65, 105) for x in (25, 65, 105, 145)]


@pytest.mark.parametrize(("diameter", "aspect"), [(14, 1), (20, 2), (28, 1)])
def test_the_count_and_the_median_diameter_are_within_3_percent(diameter, aspect):
    image, diameters = known_sizes(1, 90, diameter, 0.25, aspect)
    pixels = np.bincount(split(image, above(image, 115)).ravel())[1:]
    assert len(pixels) == pytest.approx(len(diameters), rel=0.03)
    assert 2 * np.sqrt(np.median(pixels) / np.pi) == pytest.approx(np.median(diameters), rel=0.03)


def test_dim_objects_are_found_unless_the_labels_are_trusted_or_they_have_one():
    truth = discs((130, 170), GRID, 12)
    image = photographed(np.where(truth % 2, 1, 0.4) * (truth > 0))
    labels = above(image, 0.55)
    assert matches(split(image, labels), truth)
    assert split(image, labels, trusted=True).max() == 6
    three = np.where(truth, 2 + truth % 2, 1).astype(np.uint8)
    assert split(image, three, of=[3]).max() == split(image, three, of=[2]).max() == 6


def test_objects_are_told_by_their_colour_where_the_brightness_is_even():
    truth = discs((130, 170), [*GRID, (25, 45), (85, 105)], 12)
    red = photographed(truth > 0)
    assert matches(split(np.dstack([red, 1 - red, 0 * red]), above(red, 0.5)), truth)


def test_noise_holes_are_filled_and_real_ones_stay():
    truth = discs((130, 170), GRID, 16)
    hole = discs(truth.shape, GRID[:1], 7) > 0
    pinholes = discs(truth.shape, np.add(GRID[1:], 3), 2) > 0
    image = photographed((truth > 0) & ~hole & ~pinholes)
    ids = split(image, above(image, 0.5))
    assert matches(ids, truth * ~hole, 0.9) and ids[pinholes].all() and not ids[GRID[0]]


def test_cells_that_fill_the_field_share_their_walls_also_where_these_have_gaps():
    centres = [(y, x + y % 40 / 2) for y in range(0, 130, 20) for x in range(0, 165, 22)]
    truth = discs((121, 165), centres, 99)
    walls = ndimage.maximum_filter(truth, 2) != ndimage.minimum_filter(truth, 2)
    image = photographed(1 - walls * ndimage.gaussian_filter(np.random.default_rng(0).random(truth.shape), 1.5))
    labels = above(image, np.median(image[walls]))
    ids = split(image, labels)
    assert ndimage.label(labels == 2)[1] < 5 and matches(ids, truth, 0.5) and (ids > 0).mean() > 0.98


@pytest.mark.parametrize("diameter", [14, 28])
def test_tiles_leave_no_seams_and_long_fibres_whole(diameter, monkeypatch):
    image, diameters = known_sizes(2, 24, diameter, 0.15, 1.5)
    fibre = np.full((2 * diameter, image.shape[1]), 50, np.uint8)
    fibre[diameter : diameter + diameter // 3, 5:-5] = 180
    image = np.vstack([image, fibre])
    labels = above(image, 115)
    whole = split(image, labels)
    monkeypatch.setattr(pyramid, "_TILE_PIXELS", 100**2)
    with using_threads(1):
        tiled = split(image, labels, memory=10**7)
    assert whole.max() == len(diameters) + 1 and matches(tiled, whole, 0.85)
    with using_threads(3):
        assert (split(image, labels, block=(50, 70)) == tiled).all()


def test_stripes_are_not_cut_where_tiles_meet(monkeypatch):
    monkeypatch.setattr(pyramid, "_TILE_PIXELS", 150**2)
    labels = 1 + (np.indices((300, 450)).sum(axis=0) % 24 < 10).astype(np.uint8)
    assert matches(split(photographed(labels), labels), ndimage.label(labels == 2)[0], 0.7)


def test_small_distinct_objects_count_beside_large_ones():
    centres = [*(2 * np.array(GRID)), *(2 * np.array(GRID[:6]) + 40)]
    truth = discs((260, 340), centres, np.repeat([30, 3], [12, 6]))
    image = photographed(truth > 0)
    assert matches(split(image, above(image, 0.5)), truth, 0.6)


@pytest.mark.parametrize("level", [0.25, 0.5, 0.75])
def test_an_outline_lies_halfway_down_its_edge_wherever_the_label_ends(level):
    truth = discs((130, 170), GRID, 12)
    image = photographed(ndimage.gaussian_filter(1.0 * (truth > 0), 1.5), 0.01)
    assert np.sqrt(np.count_nonzero(split(image, above(image, level))) / np.count_nonzero(truth)) == pytest.approx(
        1, abs=0.035
    )


@pytest.mark.parametrize(("radius", "width"), [(60, 3), (90, 5), (140, 8), (185, 5)])
def test_a_rim_stays_one_object(radius, width):
    away = np.hypot(*np.indices((2 * radius + 30,) * 2) - radius - 15)
    inside = discs(away.shape, np.add(radius + 15, [(0, 0), (0, 25), (25, 0), (-25, 0), (0, -25)]), 5) > 0
    image = photographed(np.where(inside | (np.abs(away - radius) < width / 2), 1, 0.55 * (away < radius)), 0.01)
    assert split(image, above(image, 0.3) + above(image, 0.78) - 1, of=[3]).max() == 6


def test_a_small_object_sits_on_a_large_one():
    large, small = (
        discs((150, 230), [(75, 60), (75, 170)], 48),
        discs((150, 230), [(60, 50), (12, 115), (138, 115), (90, 180)], 6),
    )
    image = photographed(np.where(small, 1.2, (large > 0) * (1 - 0.6 * ndimage.binary_dilation(small, iterations=2))))
    assert matches(split(image, above(image, 0.5)), np.where(small, small + 2, large), 0.7)


def test_balls_that_nearly_fill_the_field_do_not_own_the_gaps():
    centres = [(26 * row, x + row % 2 * 15) for row in range(8) for x in range(0, 210, 30)]
    truth = discs((183, 196), centres, 14.3)
    image = photographed(truth > 0)
    assert (truth > 0).mean() > 0.8
    assert (split(image, above(image, 0.5)) > 0).mean() == pytest.approx((truth > 0).mean(), rel=0.04)


def test_a_bright_fibre_does_not_make_objects_as_wide_as_their_label():
    truth = discs((170, 170), GRID, 10)
    image = photographed(truth > 0)
    labels = 1 + ndimage.binary_dilation(truth, iterations=2).astype(np.uint8)
    image[150:156], labels[150:156, :60] = 8, 2
    assert matches(split(image, labels, trusted=True)[:140], truth[:140], 0.85)


def test_a_doubt_says_when_much_of_a_class_is_in_no_object():
    truth = discs((130, 300), GRID, 12)
    specks = (np.indices(truth.shape) % 2 == 0).all(axis=0) & (np.arange(300) > 180)
    labels = 1 + ((truth > 0) | specks).astype(np.uint8)
    assert "of a class in no object" in found_in(photographed(truth > 0), labels).doubts[0]
    assert not found_in(photographed(truth > 0), 1 + (truth > 0).astype(np.uint8)).doubts


def test_a_doubt_says_when_close_candidates_change_the_count(monkeypatch):
    truth = discs((130, 170), GRID, 12)

    def unsure_of_dim_ones(network, features):
        chances, walled = classify(network, features)
        return np.minimum(chances, np.where(features["grey"] < 0.7, 1.05 * selection._PRICE, 1)), walled

    monkeypatch.setattr(selection, "classify", unsure_of_dim_ones)
    image = photographed(np.where(truth % 4, 1, 0.6) * (truth > 0))
    assert "close choices" in found_in(image, above(image, 0.3)).doubts[0]


def test_excluded_pixels_join_no_object_whatever_they_hold():
    truth = discs((130, 170), GRID, 14)
    image = photographed(truth > 0)
    labels = above(image, 0.5)
    labels[:, 150:], labels[24:27, 24:27] = 0, 0
    image[labels == 0] = np.nan
    assert matches(split(image, labels), truth * (labels > 0), 0.9)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (2, 3), (1, 9, 9), (4, 5, 6)])
@pytest.mark.parametrize("highest", [0, 1, 2])
@pytest.mark.parametrize("of", [None, [2]])
def test_tiny_and_empty_images_are_no_trouble(shape, highest, of):
    labels = np.random.default_rng(0).integers(0, highest + 1, shape, np.uint8)
    ids = split(np.zeros(shape), labels, of, min_size=2)
    assert not ids[labels == 0].any() and (np.bincount(ids.ravel())[1:] >= 2).all()
