"""Results as other programs read them, and the size of a pixel."""

import shutil

import imageio.v3 as imageio
import numpy as np
import ome_types
import pytest
import tifffile
import xarray
import zarr
from ome_zarr_models import v04, v05
from PIL import Image

from saf_cli.io.read import open_image
from tests.commands.running import save
from tests.io.samples import FOUR, G, Q, read_one

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr V3 specification|Zarr format 3 specification)"),
]
SERIES = np.array([[G, G // 2], [G[::-1], G[::-1] // 2]])  # T, C, Y, X
NAMES = ["DAPI", 'α <&> "b"']


def is_tiled(result):
    with tifffile.TiffFile(result.path("labels")) as file:
        return file.pages.first.is_tiled


def test_tiff_has_strips_for_imagej(segmented):
    assert not is_tiled(segmented("a.tif", Q, "--c", 4, tile=(16, 16)))


def test_piece_by_piece_only_a_tiled_input_gives_tiles(segmented, in_tiles):
    image, flags = np.tile(Q[10:30], (1, 5, 1)), ("--c", 4, "--neigh", 1)
    stripped, tiled = segmented("a.tif", image, *flags), segmented("b.tif", image, *flags, tile=(16, 16))
    assert stripped["tiles"] > 1 and not is_tiled(stripped) and is_tiled(tiled)
    assert np.array_equal(stripped.read("reconstruction"), tiled.read("reconstruction"))


def test_format_chooses_the_type(saf, segmented):
    result = segmented("q.png", G, "--c", 4, "--format", "tif", "--regions")
    assert {result.path(kind).suffix for kind in ("labels", "reconstruction", "regions")} == {".tif"}
    for plugin in ("tifffile", "pillow"):
        assert np.array_equal(imageio.imread(result.path("labels"), plugin=plugin), FOUR)
    assert "up to date" not in saf("segment", "q.png", "--c", 4, "--regions", "--skip-existing").err
    result = segmented("f.zarr", G.astype("f4"), "--c", 4, "--format", "png")
    assert [result.path(kind).suffix for kind in ("labels", "reconstruction")] == [".png", ".tif"]
    assert saf("segment", save("v.tif", np.stack([G] * 5)), "--format", "png").refused(1, "--format tif")


@pytest.mark.parametrize(
    "options",
    [
        {"ome": True, "metadata": {"Channel": {"Name": NAMES}, "TimeIncrement": 2.5, "TimeIncrementUnit": "min"}},
        {"imagej": True, "metadata": {"Labels": NAMES * 2, "finterval": 2.5, "tunit": "min"}},
    ],
)
def test_ome_tiff_keeps_channel_names_and_the_time_step(segmented, options):
    options = options | {"metadata": options["metadata"] | {"axes": "TCYX"}}
    result = segmented("t.tif", SERIES, "--c", 4, "--pixel-size", "250nm", **options)
    for kind in ("labels", "reconstruction"):
        pixels = ome_types.from_tiff(result.path(kind)).images[0].pixels
        assert (pixels.time_increment, pixels.time_increment_unit.value) == (2.5, "min")
        assert (pixels.physical_size_x, pixels.physical_size_x_unit.value) == (250, "nm")
    assert [channel.name for channel in pixels.channels] == NAMES
    assert np.array_equal(result.read("reconstruction"), SERIES)


def imagej_pages(path):
    """ImageJ reads the last description of the first page, and only one value of at most 32 bits in a float pixel."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        assert page.samplesperpixel == 1 and page.bitspersample <= 32
        assert len(file.pages) == 1 or page.tags.getall(270)[-1].value.startswith("ImageJ=")
        return file.imagej_metadata, page.resolution, np.array([page.asarray() for page in file.pages])


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (4, 2), "metadata": {"spacing": 3, "unit": "um"}},
        {"ome": True, "metadata": {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 3}},
    ],
)
def test_imagej_gets_the_times_slices_and_depth_of_a_stack(segmented, options):
    stack = np.stack([SERIES[..., ::2, ::2]] * 3, axis=1)
    result = segmented("a.tif", stack, "--c", 4, **options | {"metadata": options["metadata"] | {"axes": "TZCYX"}})
    for kind, channels in (("labels", 1), ("reconstruction", 2)):
        items, resolution, pages = imagej_pages(result.path(kind))
        assert [items[key] for key in ("frames", "slices", "channels", "images")] == [2, 3, channels, len(pages)]
        assert (items["spacing"], items["unit"], resolution) == (3, "micron", (4, 2))
    assert np.array_equal(pages, stack.reshape(pages.shape))


def test_imagej_s_depth_is_in_the_unit_of_the_resolution_tags(segmented):
    result = segmented("v.tif", np.stack([G] * 5), "--c", 4, "--pixel-size", "2,.5,.5um", resolution=(9, 9))
    items, resolution, _ = imagej_pages(result.path("labels"))
    assert (items["spacing"], items["unit"], resolution) == (2e-4, "cm", (2e4, 2e4))


@pytest.mark.parametrize("image", [G / 7, Q / 7, Q[..., :2].astype("f4")], ids=["double", "colour", "bands"])
def test_imagej_opens_a_float_reconstruction(segmented, image):
    result = segmented("a.npy", image, "--c", 4, "--axes", "YXC"[: image.ndim])
    pages = imagej_pages(result.path("reconstruction"))[2]
    assert np.moveaxis(pages, 0, -1) == pytest.approx(np.atleast_3d(image), abs=1e-4)


def test_float_bands_stay_together_unless_a_plain_tiff_is_chosen(segmented):
    bands = Q.astype("f4")
    result = segmented("a.tif", bands, "--c", 4, photometric="minisblack", planarconfig="contig")
    assert np.array_equal(result.read("reconstruction"), bands)
    pages = imagej_pages(segmented("a.tif", None, "--c", 4, "--format", "tif").path("reconstruction"))[2]
    assert np.array_equal(np.moveaxis(pages, 0, -1), bands)


@pytest.mark.parametrize("image", [G + 1e10, G * 1e100], ids=["close", "large"])
def test_doubles_stay_where_single_precision_would_spoil_them(segmented, image):
    rebuilt = segmented("a.npy", image, "--c", 4).read("reconstruction")
    assert rebuilt.dtype == np.float64 and len(np.unique(rebuilt)) == 4


def ome_zarr(zarr_format):
    axes = [{"name": "t", "type": "time", "unit": "minute"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    scales = [[{"type": "scale", "scale": [2.5, 1, 1, size, size]}] for size in (0.25, 0.5)]
    datasets = [{"path": f"s{level}", "coordinateTransformations": scale} for level, scale in enumerate(scales)]
    window = {"min": 0, "max": 4095, "start": 0, "end": 4095}
    ome = {
        "multiscales": [{"axes": axes, "datasets": datasets, **({"version": "0.4"} if zarr_format == 2 else {})}],
        "omero": {"channels": [{"label": name, "color": "00FFFF", "window": window} for name in NAMES]},
    }
    attributes = ome if zarr_format == 2 else {"ome": {"version": "0.5", **ome}}
    group = zarr.create_group("a.zarr", zarr_format=zarr_format, attributes=attributes)
    for level in range(2):
        names = {"dimension_names": list("tczyx")} if zarr_format == 3 else {}
        group.create_array(f"s{level}", data=SERIES[:, :, None, :: level + 1, :: level + 1], **names)
    return group


@pytest.mark.parametrize(("zarr_format", "models"), [(2, v04), (3, v05)], ids=["0.4", "0.5"])
def test_ome_zarr_labels_are_valid_inside_their_image(segmented, zarr_format, models):
    group = ome_zarr(zarr_format)
    result = segmented("a.zarr", None, "--c", 4)
    listed = {"labels": ["saf"]}
    group.create_group("labels", attributes=listed if zarr_format == 2 else {"ome": {"version": "0.5", **listed}})
    shutil.copytree(result.path("labels"), "a.zarr/labels/saf")
    assert models.Image.from_zarr(zarr.open_group("a.zarr")).labels
    models.Labels.from_zarr(zarr.open_group("a.zarr/labels"))
    models.ImageLabel.from_zarr(labels := zarr.open_group("a.zarr/labels/saf"))
    assert labels["0"].shape == (2, 1, 1, 40, 60) and np.array_equal(labels["1"][0, 0, 0], FOUR[::2, ::2])
    models.Image.from_zarr(zarr.open_group(result.path("reconstruction")))
    with open_image(result.path("reconstruction")) as source:
        assert (source.channel_names, source.time_step) == (tuple(NAMES), (2.5, "min"))
        assert source.frames[0].pixel_size == ((0.25, 0.25), "µm")


def test_pixel_size_and_frame_reach_every_level_of_an_ome_zarr(segmented):
    ome_zarr(2)
    result = segmented("a.zarr", None, "--c", 4, "--pixel-size", "2mm", "--frame", 2)
    (multiscale,) = zarr.open_group(result.path("labels")).attrs["multiscales"]
    scale, translation = multiscale["datasets"][1]["coordinateTransformations"]
    assert (scale["scale"], translation["translation"][0]) == ([2.5, 1, 1, 4, 4], 2.5)
    assert multiscale["axes"][-1]["unit"] == "millimeter"


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(("dtype", "flags"), [("float32", ()), ("int16", ("--frame", 2))])
def test_xarray_s_fill_is_excluded_and_it_opens_the_results(segmented, zarr_format, dtype, flags):
    values = SERIES.astype(float)
    values[..., :5] = np.nan
    coordinates = {"time": np.array(["2020-01-01", "2020-02-01"], "datetime64[ns]"), "band": NAMES}
    coordinates |= {
        "y": ("y", 400 - 10.0 * np.arange(40), {"units": "m"}),
        "x": ("x", 10.0 * np.arange(60), {"units": "m"}),
    }
    image = xarray.DataArray(values, coordinates, ("time", "band", "y", "x")).assign_coords(height=(("y", "x"), G))
    encoding = {"v": {"dtype": dtype, "_FillValue": -9999, "scale_factor": 0.5}}
    image.to_dataset(name="v").to_zarr("a.zarr", zarr_format=zarr_format, encoding=encoding)
    result = segmented("a.zarr", None, "--c", 4, "--channels", "dapi", *flags)
    image = image[1:] if flags else image
    assert (result["excluded"], result["spacing"], result["spacing_unit"]) == (200 * len(image), [10, 10], "m")
    labels = xarray.open_zarr(result.path("labels"), chunks=None)["labels"]
    assert labels.dtype == np.uint8
    xarray.testing.assert_equal(labels > 0, image.isel(band=0, drop=True).notnull())
    xarray.testing.assert_equal(xarray.open_zarr(result.path("reconstruction"), chunks=None)["values"], image)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"imagej": True, "resolution": (1 / 250, 1 / 250), "metadata": {"unit": "nm"}}, ((0.25, 0.25), "µm")),
        ({"imagej": True, "resolution": (4, 4), "metadata": {"unit": "micron"}}, ((0.25, 0.25), "µm")),
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}}, ((0.25, 0.25), "µm")),
        ({"resolution": (40_000, 20_000), "resolutionunit": "centimeter"}, ((0.5, 0.25), "µm")),
        ({"resolution": (101_600, 101_600), "resolutionunit": "inch"}, ((0.25, 0.25), "µm")),
        ({"resolution": (72, 72), "resolutionunit": "inch"}, None),
        ({"resolution": (37.8, 37.8), "resolutionunit": "centimeter"}, None),
        ({"imagej": True, "resolution": (96, 96), "metadata": {"unit": "inch"}}, None),
        ({"resolution": (300, 300), "resolutionunit": "none"}, None),
    ],
)
def test_one_size_gives_one_figure_in_the_file_and_in_its_results(segmented, options, expected):
    result = segmented("a.tif", G[::8, ::8], "--c", 1, **options)
    assert (result["spacing"], result["spacing_unit"]) == (
        (list(expected[0]), expected[1]) if expected else (None, None)
    )
    with open_image(result.path("labels")) as source:
        assert source.frames[0].pixel_size == expected


def test_resolution_tags_leave_the_window_square():
    assert read_one(save("fax.tif", G, resolution=(204, 98), resolutionunit="inch")).spacing is None


def test_pixel_size_replaces_the_file_s_and_is_written(segmented):
    result = segmented("v.tif", np.stack([G] * 5), "--c", 4, "--pixel-size", "2um,500,500nm", resolution=(9, 9))
    assert (result["spacing"], result["spacing_unit"]) == ([2, 0.5, 0.5], "µm")
    with tifffile.TiffFile(result.path("labels")) as file:
        assert file.pages.first.get_resolution("micrometer") == pytest.approx((2, 2))
    with Image.open(segmented("q.png", Q, "--pixel-size", "0.254 mm").path("labels")) as image:
        assert image.info["dpi"] == pytest.approx((100, 100), rel=1e-4)
    with open_image(segmented("q.png", None, "--pixel-size", "10m").path("labels")) as source:
        assert source.frames[0].pixel_size == ((10, 10), "m")


@pytest.mark.parametrize("text", ["0.25", "0um", "-1um", "1,5um", "0,25um", "1,1,1,1um", "3 parsec", "nanum", ""])
def test_a_pixel_size_needs_a_size_and_a_unit(saf, text):
    assert saf("segment", "absent.png", "--pixel-size", text).refused(2, "--pixel-size")


def test_a_pixel_size_must_fit_the_axes(saf):
    assert saf("segment", save("q.png", Q), "--pixel-size", "1,2,3um").refused(1, "3 sizes", "Y,X")
