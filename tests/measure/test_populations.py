"""Counts and sizes must not depend on which objects a border cuts. Shown on narrow views of a known population."""

import numpy as np
import pytest
from scipy.stats import special_ortho_group

import saf_cli
from saf_cli.measure import populations
from saf_cli.measure.populations import FieldOfView

PITCH, SMALLEST, LARGEST = 24, 6, 21
Y, X = np.ogrid[:150, :150]


def balls(shape):
    """One in each cell of a slanted grid, with diameters spread evenly between the smallest and the largest."""
    turn = special_ortho_group.rvs(len(shape), random_state=3).astype(np.float32)
    along = [
        sum(weight * axis for weight, axis in zip(row, np.indices(shape, np.float32, True), strict=True))
        for row in turn
    ]
    cell = sum(np.floor(one / PITCH) * prime for one, prime in zip(along, (1, 1009, 7919), strict=False)).astype(int)
    diameters = np.random.default_rng(0).permutation(np.linspace(SMALLEST, LARGEST, 5003))[cell % 5003]
    return sum(np.square(one % PITCH - PITCH / 2) for one in along) < diameters**2 / 4


def wells(shape):
    y, x = np.ogrid[: shape[0], : shape[1]]
    return np.hypot(y % 200 - 100, x % 200 - 100) < 95


def ribbons(shape):
    return np.add(*np.ogrid[: shape[0], : shape[1]]) % 100 < 80


@pytest.mark.parametrize(
    ("shape", "mask"), [((36, 20_000), None), ((1200, 1200), wells), ((1200, 1200), ribbons), ((36, 330, 330), None)]
)
def test_cut_objects_bias_neither_the_density_nor_the_sizes(shape, mask):
    inside = balls(shape)
    found = saf_cli.measure_objects(inside, inside, mask=mask and mask(shape))
    table, summed = found.table, {heading: column[0] for heading, column in found.statistics.items()}
    true = np.interp([0.1, 0.5, 0.9], [0, 1], [SMALLEST, LARGEST])
    assert summed["density"] * PITCH ** len(shape) == pytest.approx(1, rel=0.06 if mask else 0.02)
    assert [summed["d10"], summed["d50"], summed["d90"]] == pytest.approx(true, rel=0.04)
    # Keeping the cut ones counts too many, and merely leaving them out counts too few.
    assert (~table["touches_border"]).sum() * 1.1 < summed["count"] < summed["objects"] / 1.1


def test_percentiles_are_weighted():
    labels = np.zeros((40, 40), int)
    labels[2:4, 2:4] = labels[2:4, 10:12] = labels[10:30, 10:30] = 1
    statistics = saf_cli.measure_objects(labels, labels).statistics
    small, large = 2 / np.sqrt(np.pi) * np.array([2, 20])
    # The large one fits in 19² places, and each small one in 37², so it outweighs both.
    assert statistics["d10"] == pytest.approx(small) and statistics["d90"] == pytest.approx(large)
    assert statistics["d50"] > (small + large) / 2
    assert (statistics["objects"], statistics["count"], statistics["density"]) == (3, 3, 3 / 1600)


def test_percentiles_by_volume_weigh_each_object_by_its_diameter_cubed():
    labels = np.zeros((400, 400), int)
    labels[100:108, 100:108] = 1  # as much volume as 64 of the others
    labels[200:202] = np.arange(400) % 6 // 2 == 1
    few, many = (
        saf_cli.measure_objects(own, own).statistics
        for own in (labels * (np.arange(400) < 120), labels + np.roll(labels * (np.arange(400) >= 200)[:, None], 9, 0))
    )
    small, large = 2 / np.sqrt(np.pi) * np.array([2, 8])
    assert few["d50"] == few["dv10"] == many["dv50"] == pytest.approx(small) and few["dv90"] == pytest.approx(large)


def test_coarse_cells_give_about_the_same_weights(monkeypatch):
    starts = np.array([[60, 60], [50, 50], [3, 3]])
    stops, weights = starts + np.array([[5, 5], [41, 41], [5, 5]]), []
    for cells in (2**20, 2**13):
        monkeypatch.setattr(populations, "_MOST_CELLS", cells)
        field = FieldOfView((150, 150))
        field.hide(np.s_[0:150, 0:150], ~(np.hypot(Y - 75, X - 75) < 70))
        weights.append(field.weights(starts, stops))
    assert weights[0][2] == 0 and weights[0][1] > 2 and weights[1] == pytest.approx(weights[0], rel=0.07)


def test_dead_pixels_mark_objects_but_cut_none():
    labels, image = np.pad(np.ones((9, 9), int), 3), np.ones((15, 15))
    image[7, 7] = np.nan
    found = saf_cli.measure_objects(labels, image)
    assert found.table["touches_border"].all() and found.statistics["count"] == 1 and found.statistics["d50"] > 10
    image[7, :9] = np.nan
    statistics = saf_cli.measure_objects(labels, image).statistics
    assert statistics["count"] < 0.6 and np.isnan(statistics["d50"])
