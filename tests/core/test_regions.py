import numpy as np
from skimage.measure import label

from saf_cli import segment
from saf_cli.measure.regions import find_regions
from saf_cli.options import Options
from saf_cli.picture import Picture
from tests.pictures import COLOURS, QUADRANTS, agreement, noisy, sample


def test_specks_go_and_separate_parts_of_one_label_stay():
    image = COLOURS[QUADRANTS % 3]
    image[5:7, 5:7] = COLOURS[1]
    result = segment(image, regions=True)
    assert result.clusters == 3 and result.labels[5, 5] != result.labels[0, 0]
    assert agreement(result.regions, QUADRANTS) == 1


def test_slices_of_shading_merge_but_an_edge_holds():
    rows, columns = np.indices((120, 160))
    disc = np.hypot(rows - 60, columns - 80) < 35
    result = segment(noisy(40 + columns / 2 + 120 * disc, 0.3), regions=True)
    assert result.clusters > 10 and agreement(result.regions, disc.astype(int)) > 0.99


def test_small_objects_survive_under_few_labels():
    dots = (np.indices((96, 96)) % 12 < 5).all(axis=0)
    assert segment(noisy(60 + 120 * dots, 10), c=2, regions=True).regions.max() == 8 * 8 + 1


def test_every_region_is_connected():
    regions = segment(sample("coffee"), regions=True).regions
    assert 3 < regions.max() == label(regions, connectivity=1).max() == len(np.unique(regions))


def test_more_than_65535_regions_get_a_wider_type():
    board = (np.indices((260, 260)).sum(axis=0) % 2 + 1).astype(np.uint8)
    assert find_regions(Picture(board[..., None]), board, Options(neigh=1, c=2)).max() == 260 * 260
