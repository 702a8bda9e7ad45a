import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.ndimage import uniform_filter

from saf_cli.compiled import padded, zeros
from saf_cli.neighborhoods import Grid, window_radii, windows
from saf_cli.neighborhoods.windows import BoxWindow
from tests import twins

cases = pytest.mark.parametrize(
    ("shape", "radii"),
    [((1, 1), (3, 3)), ((1, 9), (2, 2)), ((9, 8), (3, 3)), ((6, 12), (5, 5)), ((4, 5, 6), (1, 2, 2))],
)


def average(neighborhood, v):
    source = padded(v)
    out = zeros(*source.shape)
    for block, rows in enumerate(neighborhood.blocks):
        neighborhood.average(source, block, out[rows])
    return out[:, : v.shape[1]]


def matrix(neighborhood):
    return average(neighborhood, np.eye(neighborhood.blocks[-1].stop))


def holey(shape):
    mask = np.random.default_rng(0).random(shape) > 0.2
    mask.flat[0] = True
    return mask


@cases
def test_box_matches_its_twin(shape, radii):
    mask = holey(shape)
    expected = twins.window_matrix(mask, twins.box_offsets(radii))
    np.testing.assert_allclose(matrix(BoxWindow(Grid([mask], radii))), expected, atol=1e-6)


@pytest.mark.parametrize(("shape", "radii"), [((150, 170), (3, 3)), ((13, 40, 50), (2, 1, 1))])
def test_box_has_no_seams_between_blocks(shape, radii):
    v, grid = np.random.default_rng(0).random(shape), Grid([np.ones(shape, bool)], radii)
    sizes = [2 * radius + 1 for radius in radii]
    expected = uniform_filter(v, sizes, mode="constant") / uniform_filter(np.ones(shape), sizes, mode="constant")
    assert len(grid.blocks) > 2
    np.testing.assert_allclose(average(BoxWindow(grid), v.reshape(-1, 1)).reshape(shape), expected, atol=1e-5)


@pytest.mark.parametrize("shapes", [[(4, 7), (6, 3)], [(2, 3, 4), (3, 4, 2)]])
def test_no_window_crosses_from_one_image_into_another(shapes):
    masks, radii = [holey(shape) for shape in shapes], (2,) * len(shapes[0])
    expected = block_diag(*(twins.window_matrix(mask, twins.box_offsets(radii)) for mask in masks))
    np.testing.assert_allclose(matrix(BoxWindow(Grid(masks, radii))), expected, atol=1e-6)


@cases
@pytest.mark.parametrize("channels", [1, 3])
def test_adaptive_weights_match_their_twin(shape, radii, channels):
    mask, image = holey(shape), np.random.default_rng(1).random((*shape, channels)).astype(np.float32)
    grid = Grid([mask], radii)

    def weight(here, there):
        return np.exp(-max(np.square(image[here] - image[there]).sum() - 0.1, 0) / 0.1)

    expected = twins.window_matrix(mask, windows.star_offsets(grid.radii)[:, -len(shape) :], weight)
    np.testing.assert_allclose(matrix(windows.adaptive(grid, image[mask], 0.1)), expected, atol=1e-5)


@pytest.mark.parametrize("radii", [(0, 1, 1), (0, 2, 2), (0, 3, 3), (0, 10, 10), (3, 3, 3), (1, 7, 7)])
def test_the_star_is_symmetric_small_and_spans_the_box(radii):
    star = set(map(tuple, windows.star_offsets(radii)))
    assert len(star) == len(windows.star_offsets(radii)) <= 51
    assert star == {tuple(-np.array(offset)) for offset in star} == {(z, x, y) for z, y, x in star}
    assert tuple(np.max(list(star), axis=0)) == radii


def test_nonlocal_weights_match_their_twin():
    mask, image = holey((9, 8)), 0.2 * np.random.default_rng(1).random((9, 8, 2)).astype(np.float32)
    framed = np.pad(np.where(mask[..., None], image, np.nan), ((2, 2), (2, 2), (0, 0)), constant_values=np.nan)

    def weight(here, there):
        first, second = (framed[y : y + 5, x : x + 5] for y, x in (here, there))
        return np.exp(-25 * np.nanmean(np.square(first - second).sum(axis=-1)) / 0.1)

    actual = matrix(windows.nonlocal_means(Grid([mask], (2, 2)), image[mask], 0.1))
    np.testing.assert_allclose(actual, twins.window_matrix(mask, twins.box_offsets((2, 2)), weight), atol=1e-5)


def test_adjacent_pixels_count_less_across_corners_and_thick_slices():
    np.testing.assert_allclose(
        windows.adjacent_stencil((0, 1, 1))[1], np.array([5, *[10] * 4, *[2] * 4]) / 53, atol=1e-6
    )
    offsets, deep = windows.adjacent_stencil((1, 3, 3))
    assert deep[offsets[:, 0] == 1] == pytest.approx(deep[offsets[:, 1] == 1] / 3)


def test_the_window_keeps_its_length_on_unequal_voxels():
    assert window_radii(7, 3, (1.5, 0.5, 0.5)) == (1, 3, 3)
    assert window_radii(7, 3, (10, 1, 1)) == (0, 3, 3)
