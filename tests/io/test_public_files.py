"""The public test files, against a decoder other than the one that saf uses for them."""

import imagecodecs
import numpy as np
import pi_heif
import pytest
import tifffile
from PIL import Image, ImageOps

from saf_cli.io.listing import scenes_in
from saf_cli.io.registry import looks_like_image
from tests.io.samples import distance, read_all, read_one


@pytest.fixture
def formats(data):
    return data / "formats"


def images(folder, pattern="*"):
    found = sorted(filter(looks_like_image, folder.glob(pattern)))
    assert found
    return found


def assert_matches(path, reference, tolerance=0.0):
    """`reference` is grey or RGB, with or without alpha; both sides are compared on a scale of 255."""
    picture, reference = read_all(path)[0], np.atleast_3d(reference)
    if reference.shape[-1] in (2, 4):
        assert np.array_equal(picture.mask, reference[..., -1] > 0), path.name
        reference = reference[..., :-1]
    ours, theirs = np.broadcast_arrays(*(a * (255 / np.iinfo(a.dtype).max) for a in (picture.values, reference)))
    assert distance(ours, theirs)[picture.mask].mean() <= tolerance + 1e-9, path.name


def with_pillow(path):
    with Image.open(path) as image:
        return np.asarray(ImageOps.exif_transpose(image).convert("RGBA"))


def test_png(formats):
    for path in images(formats / "pngsuite"):
        if "16" in path.name:
            # Pillow is the other decoder here, and has only the upper 8 bits of colour.
            with Image.open(path) as image:
                reference = np.atleast_3d(image)[..., :3]
            picture = read_one(path)
            assert picture.values.dtype == np.uint16
            assert (picture.values >> (8 if reference.dtype == np.uint8 else 0) == reference).all(), path.name
            assert (picture.valid is not None) == (path.name.startswith("tb") or "a16" in path.name), path.name
        else:
            assert_matches(path, imagecodecs.png_decode(path.read_bytes()))


@pytest.mark.parametrize(
    ("folder", "pattern"), [("jpeg", "[fh]*"), ("gif", "*"), ("webp", "*r.webp"), ("webp", "t*"), ("avif", "[ht]*")]
)
def test_web_formats(formats, folder, pattern):
    for path in images(formats / folder, pattern):
        reference = getattr(imagecodecs, f"{folder}_decode")(path.read_bytes())
        assert_matches(path, with_pillow(path) if path.name == "transparent.gif" else reference, 0.5)


def test_oriented_and_cmyk_photos(formats):
    for name in ("webp/hopper_orientation_6.webp", "avif/rot1mir0.avif", "jpeg/pil_sample_cmyk.jpg"):
        assert_matches(formats / name, with_pillow(formats / name), 0.5)
    first, *others = (read_one(path).values[::8, ::8] for path in images(formats / "exif_orientation"))
    assert max(distance(first, other).mean() for other in others) < 4


def test_bmp(formats):
    for path in images(formats / "bmp"):
        twin = {"rgb32bf.bmp": "rgb24.bmp", "pal4rle.bmp": "pal4.bmp", "pal8rle.bmp": "pal8.bmp"}.get(path.name)
        assert_matches(path, with_pillow(path.with_name(twin or path.name)))


def test_profiles(formats):
    for path in [*images(formats / "icc"), formats / "avif/icc_profile.avif", formats / "jpeg/pil_sample_rgb.jpg"]:
        with Image.open(path) as image:
            profile = image.info["icc_profile"]
        rgba, srgb = with_pillow(path), imagecodecs.cms_profile("srgb")
        assert_matches(
            path,
            imagecodecs.cms_transform(rgba[..., :3].copy(), profile, srgb, colorspace="rgb", outcolorspace="rgb"),
            0.5,
        )


def test_heic(formats):
    for path in images(formats / "heic"):
        assert_matches(path, np.array(pi_heif.open_heif(path)), 1)
    assert read_one(formats / "heic/RGB_10__128x128.heif").values.dtype == np.uint16


def test_pnm(formats):
    for path in images(formats / "pnm"):
        with Image.open(path) as image:
            reference = np.atleast_3d(image.convert("L") if image.mode == "1" else image)
        if "depth10" in path.name:
            reference = np.rint(reference / 65535 * 1023)
        assert np.array_equal(read_one(path).values, reference), path.name


def test_tiff_values(formats):
    as_shown = {"hopper.Lab", "hopper4", "hopper4I", "hopper_g4", "capitol", "multipage", "shapes_lzw_palette"}
    as_shown |= {"tiff_16bit_RGBa", "tiff_strip_cmyk_jpeg", "tiff_tiled_ycbcr_jpeg_2x2_sampling", "shapes_multi_color"}
    for path in images(formats / "tiff") + images(formats / "geotiff"):
        if path.stem in as_shown:
            # Pillow divides by alpha after cutting to 8 bits.
            assert_matches(path, with_pillow(path)[..., :3], 3 if "RGBa" in path.name else 1)
            continue
        with tifffile.TiffFile(path) as file:
            page = file.pages.first
            stored = np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else np.atleast_3d(page.asarray())
        expected = {"10ct_32bit_128": 1 - stored, "RGBA.uint16": stored[..., :3]}.get(path.stem, stored)
        assert np.array_equal(read_all(path)[0].values, expected, equal_nan=True), path.name


def test_geotiff_exclusion(formats):
    shares = {path.stem: read_one(path).mask.mean() for path in images(formats / "geotiff")}
    assert (shares.pop("all-nodata"), shares.pop("world.byte")) == (0, 1)
    assert all(0 < share < 1 for share in shares.values()), shares


@pytest.mark.parametrize(
    ("name", "count"),
    [("multipage.tiff", 3), ("shapes_multi_color.tif", 5), ("shapes_multi_size.tif", 2), ("shapes_tiled_multi.tif", 3)],
)
def test_no_page_is_dropped(formats, name, count):
    assert len(read_all(formats / "tiff" / name)) == count


def test_microscopy(formats):
    for path in images(formats / "ome_imagej"):
        expected = []
        with tifffile.TiffFile(path) as file:
            for series in file.series:
                array = series.asarray()
                array = np.moveaxis(array, 0, -1) if series.axes == "CYX" else array[..., None]
                expected.extend(array if series.axes == "TYX" else [array])
        found = [picture.values for image in scenes_in(path) or [path] for picture in read_all(image)]
        assert np.array_equal(found, expected), path.name
