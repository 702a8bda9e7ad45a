import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from PIL import Image

from saf_cli.errors import OptionError, SafError
from saf_cli.io.read import open_image
from tests.io.samples import G, Q, noise, read_all, read_one

STORAGE = [
    {},
    {"byteorder": ">"},
    {"bigtiff": True, "rowsperstrip": 7},
    {"compression": "lzw", "rowsperstrip": 7, "predictor": True},
    {"compression": "zstd", "tile": (16, 32)},
    {"tile": (16, 16), "byteorder": ">"},
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("dtype", ["u2", "i2", "u4", "i8", "f2", "f4", "f8"])
def test_values_keep_their_units(path, dtype):
    tifffile.imwrite(path, G.astype(dtype), byteorder=">")
    values = read_one(path).values
    assert values.dtype == ("f4" if dtype == "f2" else dtype)
    assert np.array_equal(values[..., 0], G)


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("planar", [False, True])
def test_any_box_of_any_storage(path, storage, planar):
    image = noise((40, 60, 3), np.uint16)
    stored = np.moveaxis(image, -1, 0) if planar else image
    tifffile.imwrite(path, stored, photometric="rgb", planarconfig="separate" if planar else "contig", **storage)
    boxes = [np.s_[:, :], np.s_[5:33, 17:49], np.s_[39:, 59:99], np.s_[4:4, :], np.s_[::3, 1::7]]
    with open_image(path) as source, ThreadPoolExecutor(2) as pool:
        assert source.colour and source.frames[0].piecewise
        for box, picture in zip(boxes, pool.map(source.frames[0].read, boxes), strict=True):
            assert np.array_equal(picture.values, image[box])


@pytest.mark.parametrize("storage", [*STORAGE, {"volumetric": True, "tile": (2, 16, 16)}])
@pytest.mark.parametrize("depth", [3, 4, 5])
def test_a_plain_grey_stack_is_a_volume(path, depth, storage):
    volume = noise((depth, 40, 60))
    tifffile.imwrite(path, volume, photometric="minisblack", metadata=None, **storage)
    with open_image(path) as source:
        (frame,) = source.frames
        assert np.array_equal(frame.read(np.s_[1:, 9:30, 20:]).values[..., 0], volume[1:, 9:30, 20:])


def test_a_stack_appended_slice_by_slice_is_a_volume(path):
    volume = noise((4, 40, 60))
    for plane in volume:
        tifffile.imwrite(path, plane, append=True)
    assert np.array_equal(read_one(path).values[..., 0], volume)


@pytest.mark.parametrize("flavour", [{"ome": True}, {"imagej": True}, {"ome": True, "compression": "zlib"}, {}])
@pytest.mark.parametrize("axes", ["ZYX", "CYX", "TYX", "ZCYX", "TZCYX"])
def test_metadata_decides_the_axes(path, axes, flavour):
    full = noise([n if axis in axes else 1 for axis, n in zip("TZCYX", (2, 4, 3, 10, 12), strict=True)])
    tifffile.imwrite(path, full.squeeze(), photometric="minisblack", metadata={"axes": axes}, **flavour)
    expected = np.moveaxis(full, 2, -1)
    assert np.array_equal([p.values for p in read_all(path)], expected if "Z" in axes else expected[:, 0])


def test_axes_override_the_metadata(path):
    stack = noise((4, 40, 60)) - 1
    tifffile.imwrite(path, stack, photometric="rgb", planarconfig="separate")
    with pytest.raises(SafError, match="--axes"):
        open_image(path)
    volume = read_one(path, axes="ZYX")
    assert np.array_equal(volume.values[..., 0], stack) and volume.valid is None
    with pytest.raises(SafError, match="4 × 40 × 60"):
        open_image(path, axes="YX")
    with pytest.raises(OptionError, match="--axes"):
        open_image(path, axes="ABC")


@pytest.mark.parametrize("shape", [(5, 2, 40, 60), (40, 60, 7)])
def test_ambiguous_axes_name_the_flag(path, shape):
    tifffile.imwrite(path, noise(shape), photometric="minisblack")
    with pytest.raises(SafError, match="--axes"):
        open_image(path)
    assert read_one(path, axes="ZCYX" if len(shape) == 4 else "YXC").shape[-2:] == (40, 60)


def test_pages_of_different_sizes_are_frames_and_thumbnails_are_not(path):
    with tifffile.TiffWriter(path) as writer:
        writer.write(Q, metadata=None)
        writer.write(Q[::4, ::4], subfiletype=1, metadata=None)
        writer.write(Q[::2, ::2, 0], metadata=None)
    large, small = read_all(path)
    assert np.array_equal(large.values, Q)
    assert np.array_equal(small.values, Q[::2, ::2, [0, 0, 0]])


def test_one_odd_page_among_many_is_noticed(path):
    with tifffile.TiffWriter(path) as writer:
        for index in range(20):
            writer.write(G[:9] if index == 12 else G, metadata=None)
    assert [picture.shape[0] for picture in read_all(path)] == [40] * 12 + [9] + [40] * 7


def test_pyramid_levels_are_not_frames(path):
    with tifffile.TiffWriter(path, ome=True) as writer:
        writer.write(Q, tile=(16, 16), subifds=1)
        writer.write(Q[::2, ::2], tile=(16, 16), subfiletype=1)
    assert np.array_equal(read_one(path).values, Q)


def test_frames_of_different_kinds_name_the_flag(path):
    with tifffile.TiffWriter(path) as writer:
        writer.write(Q)
        writer.write(G.astype("f4"))
    with pytest.raises(SafError, match="--frame N"):
        open_image(path)
    assert np.array_equal(read_one(path, frame=2).values[..., 0], G)


def test_min_is_white_is_inverted(path):
    tifffile.imwrite(path, G, photometric="miniswhite")
    assert np.array_equal(read_one(path).values[..., 0], 65535 - G)


def test_black_ink_is_not_alpha(path):
    tifffile.imwrite(path, np.array([[[0, 0, 0, 0], [0, 0, 0, 255], [255, 0, 0, 55]]], "u1"), photometric="separated")
    picture = read_one(path)
    assert picture.values.tolist() == [[[255, 255, 255], [0, 0, 0], [0, 200, 200]]] and picture.valid is None


def test_premultiplied_alpha_is_divided_out(path):
    tifffile.imwrite(path, np.array([[[51, 0, 17, 51], [0, 0, 0, 0]]], "u1"), photometric="rgb", extrasamples=[1])
    picture = read_one(path)
    assert picture.values[0, 0].tolist() == [255, 0, 85] and picture.valid.tolist() == [[True, False]]


def test_a_fourth_band_is_not_alpha(path):
    tifffile.imwrite(path, np.dstack([Q, Q[..., 0]]), photometric="rgb", extrasamples=[0])
    picture = read_one(path)
    assert picture.channels == 4 and picture.valid is None


@pytest.mark.parametrize("orientation", range(2, 9))
def test_the_orientation_tag_is_applied(path, orientation):
    tifffile.imwrite(path, Q, extratags=[(274, 3, 1, orientation, True)])
    with Image.open(path) as image:
        assert np.array_equal(read_one(path).values, np.asarray(image))


def test_nan_infinity_and_nodata_are_excluded(path):
    image = np.ones((2, 3, 2), "f4")
    image[0, :, 0] = np.nan, np.inf, -3.4e38
    tifffile.imwrite(path, image, planarconfig="contig", extratags=[(42113, 2, 0, "-3.4e+38", True)])
    assert read_one(path).valid.tolist() == [[False] * 3, [True] * 3]


def test_a_nodata_of_zero_needs_every_band(path):
    image = Q.copy()
    image[0] = 0
    tifffile.imwrite(path, image, extratags=[(42113, 2, 0, "0", True)])
    assert np.array_equal(read_one(path).valid, image.any(axis=-1))


def test_an_internal_mask_excludes(path):
    with tifffile.TiffWriter(path) as writer:
        writer.write(Q, metadata=None)
        writer.write(G > 2000, photometric="mask", subfiletype=4, metadata=None)
    assert np.array_equal(read_one(path).valid, G > 2000)


@pytest.mark.parametrize(
    "options",
    [{"metadata": None}, {"metadata": None, "compression": "zlib"}, {}, {"imagej": True}, {"ome": True}],
)
def test_a_truncated_stack_never_loses_slices_silently(path, options):
    volume = noise((5, 20, 30))
    tifffile.imwrite(path, volume, **{"metadata": {"axes": "ZYX"}, **options})
    data, refused = path.read_bytes(), 0
    for length in range(9, len(data), 41):
        path.write_bytes(data[:length])
        try:
            assert np.array_equal(read_one(path).values[..., 0], volume), length
        except SafError:
            refused += 1
    assert refused


def test_an_enormous_header_is_refused_on_opening(path):
    tifffile.imwrite(path, Q, metadata=None, compression="zlib")
    with tifffile.TiffFile(path, mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[name].overwrite(200_000, dtype=4)
    with pytest.raises(SafError, match="too large"):
        open_image(path)


@pytest.mark.parametrize("storage", [{}, {"tile": (128, 128), "compression": "zlib"}])
def test_a_box_costs_little_memory(path, storage):
    tifffile.imwrite(path, np.ones((3000, 5000), "u1"), **storage)
    tracemalloc.start()
    with open_image(path) as source:
        assert source.frames[0].read(np.s_[1000:1100, 2000:2100]).values.all()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2**20
