import struct
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from saf_cli.errors import SafError
from saf_cli.io.formats import photos
from saf_cli.io.read import open_image
from saf_cli.io.registry import looks_like_image
from tests.io.samples import G, Q, distance, noise, read_all, read_one


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "avif"])
def test_photos_are_upright(tmp_path, orientation, suffix):
    path, exif = tmp_path / f"q.{suffix}", Image.Exif()
    exif[274] = orientation
    Image.fromarray(Q).save(path, exif=exif)
    with Image.open(path) as image:
        expected = np.asarray(ImageOps.exif_transpose(image))
    assert expected.shape[0] == (60 if orientation > 4 else 40)
    with open_image(path) as source:
        assert np.array_equal(source.frames[0].read().values, expected)
        assert np.array_equal(source.frames[0].read(np.s_[3:35, 7::2]).values, expected[3:35, 7::2])


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_keeps_sixteen_bits(tmp_path, samples):
    stored = noise((40, 60, samples), np.uint16)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(stored))
    assert np.array_equal(read_one(tmp_path / "a.png").values, stored[..., : 1 if samples < 3 else 3])


def test_only_fully_transparent_pixels_are_excluded(tmp_path):
    alpha = noise((40, 60)) // 64
    Image.fromarray(np.dstack([Q, alpha])).save(tmp_path / "a.png")
    picture = read_one(tmp_path / "a.png")
    assert np.array_equal(picture.values, Q)
    assert np.array_equal(picture.valid, alpha > 0)


def test_an_opaque_alpha_channel_excludes_nothing(tmp_path):
    Image.fromarray(Q).convert("RGBA").save(tmp_path / "a.png")
    assert read_one(tmp_path / "a.png").valid is None


@pytest.mark.parametrize("suffix", ["png", "gif"])
def test_palette_indices_become_colours(tmp_path, suffix):
    indices, colours = noise((40, 60)) % 4, noise((4, 3))
    image = Image.fromarray(indices)
    image.putpalette(colours.tobytes())
    image.save(tmp_path / f"a.{suffix}", transparency=2)
    picture = read_one(tmp_path / f"a.{suffix}")
    assert np.array_equal(picture.valid, indices != 2)
    assert np.array_equal(picture.values, colours[indices])


@pytest.mark.parametrize("suffix", ["png", "bmp", "pbm", "tif"])
def test_one_bit_becomes_uint8(tmp_path, suffix):
    Image.fromarray(G > 2000).save(tmp_path / f"a.{suffix}")
    assert np.array_equal(read_one(tmp_path / f"a.{suffix}").values[..., 0], 255 * (G > 2000))


@pytest.mark.parametrize(("mode", "suffix"), [("CMYK", "jpg"), ("CMYK", "tif"), ("YCbCr", "tif"), ("LAB", "tif")])
def test_colour_models_are_shown_as_rgb(tmp_path, mode, suffix):
    muted = Q // 2 + 60
    Image.fromarray(muted).convert(mode).save(tmp_path / f"a.{suffix}")
    picture = read_one(tmp_path / f"a.{suffix}")
    assert picture.valid is None
    assert distance(picture.values, muted)[::39, ::59].max() <= 3


@pytest.mark.parametrize("name", ["a.png", "little.tif", "big.tif"])
def test_a_profile_is_applied(tmp_path, name):
    profile, path = imagecodecs.cms_profile("adobergb"), tmp_path / name
    # Adobe RGB's coordinates of the sRGB red, green, blue and yellow.
    adobe = np.array([[[219, 0, 0], [144, 255, 60], [0, 0, 250], [255, 255, 60]]], np.uint8)
    if name == "a.png":
        Image.fromarray(adobe).save(path, icc_profile=profile)
    else:
        order = "<" if name == "little.tif" else ">"
        tifffile.imwrite(path, adobe * np.uint16(257), photometric="rgb", iccprofile=profile, byteorder=order)
    values = read_one(path).values
    assert distance(values[0] / np.iinfo(values.dtype).max * 255, Q[::39, ::59].reshape(4, 3)).mean() < 3


@pytest.mark.parametrize("profile", [imagecodecs.cms_profile("srgb"), b"not a profile"], ids=["sRGB", "broken"])
def test_srgb_and_broken_profiles_change_nothing(tmp_path, profile):
    Image.fromarray(noise((40, 60, 3))).save(tmp_path / "a.png", icc_profile=profile)
    assert np.array_equal(read_one(tmp_path / "a.png").values, noise((40, 60, 3)))


@pytest.mark.parametrize("suffix", ["gif", "png", "webp"])
def test_animations_keep_every_frame(tmp_path, suffix):
    path, frames = tmp_path / f"a.{suffix}", np.stack([Q, Q[::-1], Q[:, ::-1]])
    first, *others = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=others, lossless=True)
    with open_image(path) as source, ThreadPoolExecutor(2) as pool:
        backwards = list(pool.map(lambda frame: frame.read().values, source.frames[::-1]))
    assert np.array_equal(backwards[::-1], frames)
    assert np.array_equal(read_one(path, frame=2).values, frames[1])
    assert np.array_equal(read_one(path, axes="zyx").values, frames)
    with pytest.raises(SafError, match="from 1 to 3"):
        open_image(path, frame=4)


def test_an_mpo_preview_is_no_frame(tmp_path):
    Image.fromarray(Q).save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[Image.fromarray(Q[::2, ::2])])
    assert [picture.shape for picture in read_all(tmp_path / "a.jpg")] == [(40, 60)]


def test_heic_is_upright():
    # Q under orientation 6, kept as a file since no dependency encodes HEIC.
    assert np.median(distance(read_one(Path(__file__).with_name("turned.heic")).values, np.rot90(Q, -1))) < 3


def test_avif_keeps_ten_bits(tmp_path):
    stored = noise((16, 16, 3), np.uint16) % 1024
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(stored, level=100, bitspersample=10, speed=10))
    assert distance(read_one(tmp_path / "a.avif").values / 65535 * 1023, stored).max() < 0.1


def test_netpbm_keeps_its_units_and_all_its_images(tmp_path):
    stored = noise((2, 4, 5, 3), np.uint16) % 4096
    (tmp_path / "a.ppm").write_bytes(b"".join(b"P6\n# 1 2\n5 4\n4095\n" + s.astype(">u2").tobytes() for s in stored))
    assert np.array_equal([picture.values for picture in read_all(tmp_path / "a.ppm")], stored)


def test_a_large_jpeg_decodes_like_a_small_one(tmp_path, monkeypatch):
    path = tmp_path / "a.jpg"
    Image.fromarray(noise((80, 90, 3))).save(path)
    expected = read_one(path).values
    monkeypatch.setattr(photos, "_LARGE_JPEG_PIXELS", 0)
    assert distance(read_one(path).values, expected).max() <= 1
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(SafError, match="cut short"):
        read_one(path)


@pytest.mark.parametrize("name", ["a b.PNG", "é[1].png", "画像.png", "really-png.jpg", "really-png.TIF"])
def test_content_decides_the_format(tmp_path, name):
    Image.fromarray(Q).save(tmp_path / name, "PNG")
    assert looks_like_image(tmp_path / name)
    assert np.array_equal(read_one(tmp_path / name).values, Q)


@pytest.mark.parametrize("name", ["._a.tif", ".DS_Store", "Thumbs.db", "notes.txt", "a.json"])
def test_clutter_is_passed_over(tmp_path, name):
    (tmp_path / name).touch()
    assert not looks_like_image(tmp_path / name)


@pytest.mark.parametrize(("content", "cause"), [(b"", "empty"), (b"<html>", "known image format"), (None, "no such")])
def test_non_images_name_the_cause(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(SafError, match=cause):
        open_image(tmp_path / "a.png")


@pytest.mark.parametrize("suffix", ["jpg", "png", "gif", "bmp", "webp", "avif", "ppm", "tif"])
@pytest.mark.parametrize("share", [0.002, 0.1, 0.5, 0.95])
def test_a_truncated_file_is_an_error(tmp_path, suffix, share):
    path = tmp_path / f"a.{suffix}"
    Image.fromarray(noise((64, 64, 3))).save(path)
    data = path.read_bytes()
    path.write_bytes(data[: max(20, int(len(data) * share))])
    with pytest.raises(SafError, match="cut short") as caught:
        read_one(path)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("side", "cause"), [(20_000, "cannot hold"), (40_000, "too large"), (2**30, "too large")])
def test_an_enormous_header_is_refused_on_opening(tmp_path, side, cause):
    path = tmp_path / "a.png"
    Image.fromarray(Q).save(path)
    data = bytearray(path.read_bytes())
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = zlib.crc32(data[12:29]).to_bytes(4)
    path.write_bytes(data)
    with pytest.raises(SafError, match=cause):
        open_image(path)


def test_help_and_a_plain_photo_import_no_extra(tmp_path):
    Image.fromarray(Q).save(tmp_path / "a.jpg")
    script = "import sys; from saf_cli.cli import run; run(['--help']); assert not run(['segment', '.']);"
    script += "print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert not {"rasterio", "nibabel", "pydicom", "dask", "distributed", "napari"} & set(loaded.stdout.split())


def test_a_plain_photo_needs_only_pillow(tmp_path):
    Image.fromarray(Q).save(tmp_path / "a.jpg")
    script = (
        "import sys; from saf_cli.io import read, write; source = read.open_image(sys.argv[1] + '/a.jpg');"
        "raster = write.Raster([source.frames[0].read().values], source);"
        "write.write_raster(read.Path(sys.argv[1], 'b.png'), raster); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True, check=True)
    others = {"imageio", "tifffile", "imagecodecs", "zarr", "pi_heif", "skimage"}
    assert not others & set(loaded.stdout.split())
