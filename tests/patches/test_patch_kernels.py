"""The tuned kernels against brute force."""

import numpy as np
import pytest

from saf_cli.compiled.threads import using_threads
from saf_cli.features.patches import Canvas
from saf_cli.features.patches.folding import GROUP, ROUNDING, asymmetric_distances
from saf_cli.features.patches.matching import (
    align,
    aligned_means,
    overlap_means,
    reverse_distances,
    symmetric_distances,
    transforms,
    untransformed,
)
from saf_cli.picture import Picture


def rotations_and_flips(patch):
    return [np.rot90(side, turns) for side in (patch, patch[::-1]) for turns in range(4)]


class BruteForce:
    """The definitions, from every pixel's patch and the list of the centres that it may shift to."""

    def __init__(self, canvas):
        self.patches = np.array([canvas.patch(row) for row in range(len(canvas))], np.float64)
        centres = np.stack([canvas.ys, canvas.xs], axis=1)
        self.near = np.abs(centres[:, None] - centres).max(axis=2) <= canvas.radius

    def unshifted(self, patch):
        errors = [
            ((self.patches - variant) ** 2).sum(axis=3).mean(axis=(1, 2)) for variant in rotations_and_flips(patch)
        ]
        return np.min(errors, axis=0)

    def asymmetric(self, patch):
        return np.where(self.near, self.unshifted(patch), np.inf).min(axis=1)

    def reverse(self, row):
        return np.min([self.unshifted(patch) for patch in self.patches[self.near[row]]], axis=0)


def random_canvas(size, channels, shapes, masked):
    rng = np.random.default_rng(size)
    pictures = [
        Picture(rng.random((*shape, channels), np.float32), rng.random(shape) > 0.3 if masked else None)
        for shape in shapes
    ]
    return Canvas(pictures, size)


@pytest.fixture(
    params=[
        (1, 2, [(5, 19)], False),
        (3, 1, [(70, 5), (4, 37)], True),
        (5, 5, [(3, 6, 9)], True),
        (7, 3, [(11, 21)], False),
        (7, 1, [(1, 1), (2, 3), (1, 17)], False),
        (11, 1, [(9, 14)], True),
        (19, 1, [(3, 24)], False),
    ],
    ids=lambda case: f"patch{case[0]}-channels{case[1]}",
)
def canvas(request):
    return random_canvas(*request.param)


@pytest.fixture
def prototypes(canvas):
    return np.random.default_rng(1).random((3, canvas.size, canvas.size, canvas.channels), np.float32)


def test_the_transforms_are_d4_and_can_be_undone():
    patch = np.arange(18).reshape(3, 3, 2)
    assert {variant.tobytes() for variant in transforms(patch)} == {
        variant.tobytes() for variant in rotations_and_flips(patch)
    }
    for symmetry, variant in enumerate(transforms(patch)):
        np.testing.assert_array_equal(untransformed(variant, symmetry), patch)


def test_patches_are_reflected_at_the_border_and_stay_within_their_image():
    rng = np.random.default_rng(0)
    images = [rng.random((4, 6, 2), np.float32), rng.random((2, 3, 2), np.float32)]
    canvas = Canvas([Picture(image) for image in images], 5)
    expected = [
        np.pad(image, ((2, 2), (2, 2), (0, 0)), mode="reflect")[y : y + 5, x : x + 5]
        for image in images
        for y, x in np.ndindex(image.shape[:2])
    ]
    np.testing.assert_array_equal([canvas.patch(row) for row in range(len(canvas))], expected)
    assert not BruteForce(canvas).near[:24, 24:].any()


def test_holes_are_filled_from_valid_pixels():
    valid = np.zeros((12, 12), bool)
    valid[5, 5] = valid[0, 11] = True
    canvas = Canvas([Picture(np.where(valid, 0.5, np.nan).astype(np.float32)[..., None], valid)], 7)
    np.testing.assert_allclose([canvas.patch(0), canvas.patch(1)], 0.5)


@pytest.mark.parametrize("count", [1, 2, GROUP + 3])
def test_asymmetric_distances(canvas, count):
    patches = np.random.default_rng(2).random((count, canvas.size, canvas.size, canvas.channels), np.float32)
    brute = BruteForce(canvas)
    np.testing.assert_allclose(asymmetric_distances(canvas, patches), [brute.asymmetric(p) for p in patches], rtol=1e-4)


def test_asymmetric_distances_to_a_turned_copy_are_no_difference(canvas):
    row = len(canvas) // 2
    distances = asymmetric_distances(canvas, np.array(transforms(canvas.patch(row))))
    assert 0 <= distances.min() <= distances[:, row].max() < ROUNDING


def test_folding_keeps_a_faint_pattern_on_a_bright_ground():
    canvas = Canvas([Picture(1 + np.random.default_rng(0).random((12, 20, 1), np.float32) / 1000)], 7)
    patch = canvas.patch(0)
    expected = BruteForce(canvas).asymmetric(patch)
    np.testing.assert_allclose(asymmetric_distances(canvas, patch[None])[0], expected, rtol=1e-2, atol=ROUNDING)


def test_reverse_and_symmetric_distances(canvas):
    brute = BruteForce(canvas)
    for row in (0, len(canvas) // 2, len(canvas) - 1):
        reverse = brute.reverse(row)
        np.testing.assert_allclose(reverse_distances(canvas, row), reverse, rtol=1e-5)
        symmetric = np.minimum(reverse, brute.asymmetric(brute.patches[row]))
        np.testing.assert_allclose(symmetric_distances(canvas, row), symmetric, rtol=1e-5)


def test_the_symmetric_distance_is_symmetric():
    canvas = random_canvas(3, 2, [(6, 8)], True)
    matrix = np.array([symmetric_distances(canvas, row) for row in range(len(canvas))])
    np.testing.assert_allclose(matrix, matrix.T, rtol=1e-5)
    assert not matrix.diagonal().any()


def test_threads_do_not_change_a_bit():
    canvas = random_canvas(5, 3, [(150, 40)], True)
    results = []
    for threads in (1, 3):
        with using_threads(threads):
            results.append([symmetric_distances(canvas, 100), *asymmetric_distances(canvas, canvas.patches([7, 100]))])
    np.testing.assert_array_equal(*results)


def placed_box(canvas, y, x):
    return slice(y - canvas.radius, y + canvas.radius + 1), slice(x - canvas.radius, x + canvas.radius + 1)


@pytest.mark.parametrize("shift_cost", [0, 0.002])
@pytest.mark.parametrize("run", [1, 13])
def test_alignment_finds_the_cheapest_placement(canvas, prototypes, shift_cost, run):
    labels = np.arange(len(canvas)) // run % len(prototypes)
    brute = BruteForce(canvas)
    errors = [brute.unshifted(prototype) for prototype in prototypes]
    for row, (y, x, variant) in enumerate(align(canvas, prototypes, slice(None), labels, shift_cost)):
        shifts = (canvas.ys - canvas.ys[row]) ** 2 + (canvas.xs - canvas.xs[row]) ** 2
        (centre,) = np.flatnonzero((canvas.ys == y) & (canvas.xs == x) & brute.near[row])
        difference = brute.patches[centre] - transforms(prototypes[labels[row]])[variant % 8]
        cost = (difference**2).sum(axis=2).mean() + shift_cost * shifts[centre]
        assert variant // 8 == labels[row]
        assert cost == pytest.approx((errors[labels[row]] + shift_cost * shifts)[brute.near[row]].min(), abs=1e-5)


def test_aligned_and_overlapping_means(canvas, prototypes):
    labels = np.arange(len(canvas)) % 2
    placements = align(canvas, prototypes, slice(None), labels, 0)
    means, total, count = np.zeros(prototypes.shape), np.zeros(canvas.image.shape), np.zeros(canvas.image.shape)
    for (y, x, variant), label in zip(placements, labels, strict=True):
        box = placed_box(canvas, y, x)
        means[label] += untransformed(canvas.image[box], variant % 8) / np.sum(labels == label)
        total[box] += transforms(prototypes[label])[variant % 8]
        count[box] += 1
    means[2] = prototypes[2]
    np.testing.assert_allclose(aligned_means(canvas, prototypes, placements), means, rtol=1e-5)
    expected = total[canvas.ys, canvas.xs] / count[canvas.ys, canvas.xs]
    np.testing.assert_allclose(overlap_means(canvas, prototypes, placements), expected, rtol=1e-4)
