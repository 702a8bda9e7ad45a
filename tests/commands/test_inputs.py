"""Files that people really bring, from the command line to the outputs."""

import os
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageOps

from tests.commands.running import Result, listing, same_partition, save
from tests.io.samples import FOUR, G, Q, quadrants


@pytest.mark.parametrize("orientation", range(2, 9))
def test_outputs_are_upright(segmented, orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    result = segmented("q.jpg", Q, "--c", 4, exif=exif, quality=100, subsampling=0)
    with Image.open("q.jpg") as stored, Image.open(result.path("reconstruction")) as written:
        assert np.abs(np.array(written, int) - np.array(ImageOps.exif_transpose(stored))).mean() < 2
        assert not written.getexif()


@pytest.mark.parametrize("dtype", [np.uint16, np.int32, np.float32])
def test_deep_grey_keeps_its_units(segmented, dtype):
    result = segmented("g.tif", G.astype(dtype))
    assert result["prototypes"] == [[100], [1200], [2500], [4000]]
    assert result.read("reconstruction").dtype == dtype
    assert (result.read("reconstruction") == G).all()


@pytest.mark.parametrize("image", [Q.astype(np.uint16) * 16, Q / 255, Q.astype(np.float32)])
@pytest.mark.parametrize("hot", [False, True])
def test_depth_and_a_hot_pixel_leave_the_partition(segmented, image, hot):
    image = image.copy()
    if hot:
        image[5, 5] = 60000
    assert same_partition(segmented("q.tif", image, photometric="rgb").labels, FOUR)


@pytest.mark.parametrize("channels", [1, 3])
def test_all_16_bits_of_a_png_count(segmented, channels):
    image = quadrants(1000, 1001, 1002, 1003, dtype=np.uint16)[..., None].repeat(channels, axis=-1).squeeze()
    Path("deep.png").write_bytes(imagecodecs.png_encode(image))
    result = segmented("deep.png")
    assert (imagecodecs.png_decode(result.path("reconstruction").read_bytes()) == image).all()


def test_transparent_pixels_are_excluded_and_stay_transparent(segmented):
    image = np.dstack([Q, np.full((40, 60), 255, np.uint8)])
    image[:, :10] = np.random.default_rng(0).integers(0, 256, (40, 10, 4)) * (1, 1, 1, 0)
    result = segmented("q.png", image)
    assert (result["clusters"], result["excluded"]) == (4, 400)
    assert ((result.labels > 0) == (image[..., 3] > 0)).all()
    for kind in ("reconstruction", "overlay"):
        assert (result.read(kind)[:40, :60, 3] == image[..., 3]).all()


def test_cmyk_is_rebuilt_as_rgb(saf):
    Image.fromarray(Q).convert("CMYK").save("q.tif")
    assert saf("segment", "q.tif").status == 0
    assert (Result("q").read("reconstruction") == Q).all()


@pytest.mark.parametrize(
    "options", [{"tile": (16, 16)}, {"compression": "lzw"}, {"compression": "zstd", "bigtiff": True}]
)
def test_tiff_layouts_give_the_same_labels(segmented, options):
    assert (segmented("q.tif", Q, **options).labels == segmented("plain.png", Q).labels).all()


def test_metadata_decides_between_depth_and_channels_and_axes_overrides_it(saf, segmented):
    stack = np.stack([G] * 5)
    assert segmented("z.tif", stack, imagej=True, metadata={"axes": "ZYX"}).labels.shape == (5, 40, 60)
    assert segmented("c.tif", stack, ome=True, metadata={"axes": "CYX"})["channels"] == 5
    assert segmented("c.tif", None, "--axes", "ZYX")["shape"] == [5, 40, 60]
    assert saf("segment", save("bare.npy", stack)).refused(1, "bare.npy", "--axes")


def test_frames_share_their_labels_and_can_be_picked(segmented):
    with tifffile.TiffWriter("pages.tif") as writer:
        writer.write(Q, metadata=None)
        writer.write(Q[20:, :45], metadata=None)
    result = segmented("pages.tif")
    with tifffile.TiffFile(result.path("labels")) as file:
        first, second = (page.asarray() for page in file.pages)
    assert (result["frames"], sum(result["sizes"])) == (2, 2400 + 900)
    assert (first[20:, :45] == second).all()
    assert segmented("pages.tif", None, "--frame", 2)["outputs"]["labels"] == "pages-frame2.labels.tif"


def test_nan_infinity_and_nodata_are_excluded(saf, segmented):
    image = G.astype(np.float32)
    image[0, :3] = np.nan, np.inf, -9999
    result = segmented("g.tif", image, extratags=[(42113, "s", 0, "-9999")])
    assert (result["excluded"], result["prototypes"]) == (3, [[100], [1200], [2500], [4000]])
    assert saf("segment", save("void.npy", G * np.nan)).refused(1, "void.npy", "no pixel is valid")


def test_coordinates_and_voxel_sizes_carry_over(segmented):
    geo = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (34735, "H", 4, (1, 1, 0, 0))]
    with tifffile.TiffFile(segmented("geo.tif", G, extratags=geo).path("labels")) as file:
        assert [file.pages.first.tags[code].value for code, *_ in geo] == [value for *_, value in geo]
    sizes = {"axes": "ZYX", "PhysicalSizeZ": 2.0, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.5}
    labels = segmented("v.tif", np.stack([G] * 5), ome=True, metadata=sizes).path("labels")
    assert segmented(labels)["spacing"] == [2, 0.5, 0.5]


@pytest.mark.parametrize("features", ["pixels", "texture", "patches"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (3, 2), (20, 30)])
def test_constant_and_tiny_images(segmented, features, shape):
    result = segmented("flat.png", np.full((*shape, 3), (9, 99, 199), np.uint8), "--features", features)
    assert (result["clusters"], result.labels.shape) == (1, shape)
    assert (result.read("reconstruction") == (9, 99, 199)).all()


def test_one_label(segmented):
    assert segmented("q.png", Q, "--c", 1)["sizes"] == [2400]


def test_more_than_255_labels(segmented):
    image = (np.arange(300, dtype=np.uint16) * 200).reshape(15, 20).repeat(2, axis=0).repeat(2, axis=1)
    result = segmented("ramp.png", image, "--c", 300, "--neigh", 1)
    assert (result["clusters"], result.labels.dtype) == (300, np.uint16)
    assert (result.labels == image // 200 + 1).all()


def test_a_mask_serves_every_input_of_its_size(saf):
    save("in/mask.png", quadrants(255, 255, 0, 0))
    save("in/a.png", Q), save("in/b.tif", G), save("in/c.png", Q[:30])
    done = saf("segment", "in", "--mask", "in/mask.png")
    assert [(Result(name)["clusters"], Result(name)["excluded"]) for name in "ab"] == [(2, 1200)] * 2
    assert (done.status, len(done.errors), len(listing())) == (1, 1, 11)
    assert all(word in done.errors[0] for word in ("c.png", "40 × 60", "30 × 60"))


@pytest.mark.parametrize(
    "name", ["a b [1].PNG", "é 写真.JPG", 'x"\n,y.png', os.fsdecode(b"\xff.png"), "n" * 250 + ".png"]
)
def test_awkward_names(segmented, name):
    assert segmented(name, Q, format="PNG")["input"] == name


def test_bad_files_are_named_and_good_ones_written(saf):
    photo = save("in/cut.jpg", np.tile(Q, (4, 4, 1)))
    photo.write_bytes(photo.read_bytes()[:-900])
    Path("in/empty.png").touch()
    save("in/a.png", Q), save("in/z.png", Q)
    done = saf("segment", "in", "absent.png")
    assert (done.status, len(listing())) == (1, 11)
    assert [line.split(": ")[2] for line in done.errors] == ["in/cut.jpg", "in/empty.png", "absent.png"]
    assert "2 written, 0 skipped, 3 failed" in done.err


def test_an_enormous_header_is_refused(saf):
    data = bytearray(save("huge.png", Q).read_bytes())
    data[16:24] = struct.pack(">II", 900_000, 900_000)
    data[29:33] = zlib.crc32(data[12:29]).to_bytes(4)
    Path("huge.png").write_bytes(data)
    assert saf("segment", "huge.png").refused(1, "huge.png", "too large")
