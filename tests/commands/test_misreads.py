"""Files that a viewer or a plain decoder would take for something else."""

import io
from pathlib import Path

import imagecodecs
import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from PIL import Image

from saf_cli.errors import SafError
from saf_cli.io.read import open_image, open_layers, open_mask
from tests.commands.running import Result, same_partition, save
from tests.io.samples import FOUR, G, Q, noise, quadrants, read_one

DISC = np.hypot(*(np.indices((40, 60)) - np.array([20, 30])[:, None, None])) < 15
RAMP = np.arange(256, dtype=np.uint16) * 257
GREY = quadrants(10, 90, 170, 250)

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def kept_by(mask):
    with open_image(save("q.png", Q)) as source:
        return open_mask(mask, source)[0].read()


def indexed(name, indices, colours, **options):
    image = Image.fromarray(indices.astype(np.uint8))
    image.putpalette(bytes(colours))
    image.save(name, **options)
    return Path(name)


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "miniswhite"},
        {"photometric": "miniswhite", "description": "ImageJ=1.54f", "metadata": None},
        {"colormap": np.stack([RAMP[::-1]] * 3)},
        {"colormap": noise((3, 256), np.uint16)},
    ],
)
def test_a_tiff_mask_counts_as_stored(options):
    assert np.array_equal(kept_by(save("m.tif", DISC * np.uint8(255), **options)), DISC)


@pytest.mark.parametrize("suffix", ["png", "gif", "bmp", "tif", "tga"])
def test_an_indexed_mask_counts_as_stored(suffix):
    assert np.array_equal(kept_by(indexed(f"m.{suffix}", DISC, [255, 255, 255, 0, 0, 0])), DISC)


def test_a_layer_gives_ids_for_each_slice():
    path = indexed("ids.png", FOUR - 1, noise(12), transparency=0)
    with open_image(save("v.npy", np.stack([G] * 5)), "ZYX") as source:
        picture = open_layers(path, source, "scribbles")[0].picture(np.s_[1:3, 10:])
    assert np.array_equal(picture.values[..., 0], [FOUR[10:] - 1] * 2)
    assert np.array_equal(picture.mask, [FOUR[10:] > 1] * 2)


@pytest.mark.parametrize("suffix", ["jpg", "webp"])
@pytest.mark.parametrize("colour", [255, 100, (255, 255, 0)])
def test_ringing_is_not_inside_a_mask(suffix, colour):
    drawn = np.multiply.outer(DISC, np.array(colour, np.uint8))
    assert np.array_equal(kept_by(save(f"m.{suffix}", drawn, quality=85)), DISC)


def test_a_lossy_mask_keeps_its_dim_parts():
    assert np.array_equal(kept_by(save("m.jpg", quadrants(0, 90, 255, 0), quality=85)), np.isin(FOUR, (2, 3)))


def test_a_mask_that_excludes_nothing_is_a_warning(saf):
    save("q.png", Q)
    assert (
        "excludes nothing" in saf("segment", "q.png", "--c", 4, "-q", "--mask", save("m.png", DISC + np.uint8(1))).err
    )
    assert not saf("segment", "q.png", "--c", 4, "-q", "--mask", save("m.png", DISC)).err


@pytest.mark.parametrize("nodata", [None, -9999])
def test_dead_bands_are_left_out_and_keep_their_place(saf, nodata):
    cube = np.stack([G, G * 0, G // 2, G // 3], axis=-1).astype(np.int16 if nodata else np.float32)
    cube[..., 1] = cube[0, 0, 2] = nodata or np.nan
    tags = [(42113, "s", 0, str(nodata))] * bool(nodata)
    save("h.tif", cube, photometric="minisblack", planarconfig="contig", extratags=tags)
    assert "no data: band 2" in saf("segment", "h.tif", "--c", 4).err
    result = Result("h")
    assert (result["options"]["channels"], result["excluded"]) == ([1, 3, 4], 1)
    assert np.array_equal(result.read("reconstruction")[1:], cube[1:], equal_nan=True)
    assert saf("segment", "h.tif", "--channels", 2).refused(1, "no data in band 2")


def test_a_shared_model_leaves_out_bands_that_any_input_lacks(saf):
    whole = np.stack([G, G // 2, G // 3, G // 4], axis=-1).astype(np.float32)
    save("in/a.npy", whole), save("in/b.npy", whole * (1, np.nan, 1, 1))
    assert saf("segment", "in", "--c", 4, "--save-model", "both.npz").status == 0
    assert np.array_equal(Result("a").labels, Result("b").labels) and same_partition(Result("b").labels, FOUR)
    saf("segment", "in/a.npy", "--c", 4, "--save-model", "a.npz")
    assert saf("segment", "in/b.npy", "--model", "a.npz").refused(1, "no data in band 2")


@pytest.mark.parametrize("name", ["n.tif", "n.png"])
def test_a_band_that_may_be_alpha_is_a_warning_and_can_be_kept(saf, segmented, name):
    save(name, np.dstack([Q * 0 + 90, GREY]))
    assert "--channels 1,2,3,4" in saf("segment", name, "--c", 1, "-q").err
    result = segmented(name, None, "--channels", "1,2,3,4", "--c", 4)
    assert same_partition(result.labels, FOUR) and not result["warnings"]


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "colormap": np.stack([RAMP * 0, RAMP, RAMP * 0])},
        {"description": "ImageJ=1.54f", "metadata": None, "photometric": "miniswhite"},
        {"colormap": np.stack([RAMP[::-1]] * 3)},
    ],
)
def test_a_lookup_table_is_not_applied(options):
    assert np.array_equal(read_one(save("g.tif", GREY, **options)).values, GREY[..., None])


def test_a_model_that_was_learned_on_a_table_s_colours_still_applies(saf, segmented):
    learned = segmented("rgb.png", np.dstack([GREY * 0, GREY, GREY * 0]), "--c", 4, "--save-model", "m.npz")
    save("g.tif", GREY, imagej=True, colormap=np.stack([RAMP * 0, RAMP, RAMP * 0]))
    assert np.array_equal(segmented("g.tif", None, "--model", "m.npz").labels, learned.labels)


@pytest.mark.parametrize("metadata", [None, {}])
def test_a_stack_with_a_grey_palette_is_a_volume(metadata):
    volume = noise((6, 40, 60))
    assert np.array_equal(
        read_one(save("v.tif", volume, colormap=np.stack([RAMP] * 3), metadata=metadata)).values[..., 0], volume
    )


@pytest.mark.parametrize("tags", [[(50706, "B", 4, (1, 4, 0, 0))], []], ids=["DNG", "NEF"])
def test_a_raw_photo_is_refused(saf, tags):
    with tifffile.TiffWriter("p.dng") as writer:
        writer.write(Q[::4, ::4], subfiletype=1, subifds=1, extratags=tags, metadata=None)
        writer.write(G, photometric="cfa", metadata=None)
    assert saf("segment", "p.dng").refused(1, "raw photo")
    Path("p.cr2").write_bytes(b"II*\0\x10\0\0\0CR\x02\0" + bytes(99))
    assert saf("segment", "p.cr2").refused(1, "raw photo")


def test_an_image_below_its_thumbnail_is_read():
    with tifffile.TiffWriter("a.tif") as writer:
        writer.write(Q[::4, ::4], subfiletype=1, subifds=1, metadata=None)
        writer.write(Q, metadata=None)
    assert np.array_equal(read_one("a.tif").values, Q)


@pytest.mark.parametrize(
    "tag",
    [
        (34682, "s", 0, "[Image]\r\nResolutionX=60\r\nResolutionY=32\r\n[Scan]\r\nPixelWidth=2.5e-07\r\n"),
        (34682, "s", 0, "[PrivateFei]\r\nDatabarHeight=8\r\n[Scan]\r\nPixelWidth=2.5e-07\r\n"),
        (50431, "B", 39, b"ImageStripSize=8\r\nPixelSizeX=250.0e-9\r\n"),
    ],
)
def test_a_declared_data_bar_is_excluded(tag):
    with open_image(save("s.tif", GREY, extratags=[tag])) as source:
        assert source.frames[0].read(np.s_[30:, :]).valid[:, 0].tolist() == [True] * 2 + [False] * 8
        assert source.frames[0].pixel_size == ((0.25, 0.25), "µm") and "data bar" in source.remarks.notes[0]


def test_a_bar_that_was_cropped_off_excludes_nothing():
    text = "[Image]\r\nResolutionY=40\r\n[PrivateFei]\r\nDatabarHeight=8\r\n"
    assert read_one(save("s.tif", GREY, extratags=[(34682, "s", 0, text)])).valid is None


@pytest.mark.parametrize("progressive", [False, True])
@pytest.mark.parametrize("ending", [b"\xff\xd9", bytes(9000), bytes(9000) + b"\xff\xd9"], ids=["end", "zeros", "both"])
def test_half_a_jpeg_does_not_pass_in_silence(progressive, ending):
    whole = save("a.jpg", noise((64, 64, 3)), progressive=progressive).read_bytes()
    Path("a.jpg").write_bytes(whole[: len(whole) * 2 // 3] + ending)
    try:
        with open_image("a.jpg") as source:
            source.frames[0].read()
            complaint = " ".join(source.remarks.warnings)
    except SafError as error:
        complaint = str(error)
    assert "damaged" in complaint


def test_bytes_after_a_jpeg_do_no_harm():
    Path("b.jpg").write_bytes(save("a.jpg", Q).read_bytes() + bytes(999))
    with open_image("b.jpg") as source:
        assert np.array_equal(source.frames[0].read().values, read_one("a.jpg").values) and not source.remarks.warnings


@pytest.mark.parametrize("suffix", ["tga", "jp2", "j2k", "pcx", "sgi", "qoi"])
def test_rarer_formats_are_read_whole_or_refused(suffix):
    path, image = Path(f"a.{suffix}"), noise((40, 60, 3))
    imageio.imwrite(path, image, plugin="pillow")
    assert np.array_equal(read_one(path).values, image)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(SafError, match="cut short"):
        read_one(path)


@pytest.mark.parametrize(("samples", "bits"), [(1, 12), (3, 16), (6, 8)])
def test_jpeg_2000_keeps_its_units_and_bands(samples, bits):
    image = (noise((40, 60, samples), np.uint16) % 2 ** min(bits, 15)).astype(np.min_scalar_type(2**bits - 1))
    Path("a.jp2").write_bytes(imagecodecs.jpeg2k_encode(image, level=0, bitspersample=bits, planar=False))
    assert np.array_equal(read_one("a.jp2").values, image)


def test_pillow_opens_only_the_listed_formats():
    stream = io.BytesIO()
    Image.fromarray(Q).save(stream, "EPS")
    Path("a.tga").write_bytes(stream.getvalue())
    with pytest.raises(SafError, match="not a known image format"):
        open_image("a.tga")


def test_an_enormous_tga_is_refused_from_its_header():
    data = bytearray(save("a.tga", Q).read_bytes())
    data[12:16] = b"\xff" * 4
    Path("a.tga").write_bytes(data)
    with pytest.raises(SafError, match="too large"):
        open_image("a.tga")


def test_a_damaged_file_among_joined_channels_is_warned_of(saf):
    save("in/a_w1.jpg", noise((64, 64)))
    whole = save("in/a_w2.jpg", noise((64, 64))).read_bytes()
    Path("in/a_w2.jpg").write_bytes(whole[:-2] + bytes(range(1, 200)) + whole[-2:])
    done = saf("segment", "in", "--pattern", "{name}_w{channel}.jpg", "-c", 2)
    assert done.status == 0 and "a_w2.jpg: the file may be damaged" in done.err
