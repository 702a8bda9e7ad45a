"""Georeferenced images, made and checked with rasterio."""

import csv
import http.server
import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.warp
import shapely
import xarray
from rasterio import Affine

from saf_cli.errors import SafError
from saf_cli.io.read import open_image
from tests.commands.running import Result, same_partition, save
from tests.io.samples import FOUR, G, Q, quadrants, read_one

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning", "ignore::PendingDeprecationWarning"),
]
PLACE = {"crs": rasterio.CRS.from_epsg(32633), "transform": Affine(10, 0, 500_000, 0, -10, 4_000_000)}
CUBE = np.stack([G, G // 2, G // 3, G // 4, G // 5], axis=-1)
INSIDE = np.broadcast_to(np.arange(60) >= 16, (40, 60))


def write(name, image, driver="GTiff", mask=None, attributes=(), **options):
    bands = np.moveaxis(np.atleast_3d(image), -1, 0)
    size = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(name, "w", driver, dtype=image.dtype, **size, **PLACE | options) as dataset:
        dataset.write(bands)
        for attribute, value in dict(attributes).items():
            setattr(dataset, attribute, value)
        if mask is not None:
            dataset.write_mask(mask)
    return Path(name)


def place_of(path):
    with rasterio.open(path) as dataset:
        return {"crs": dataset.crs, "transform": dataset.transform}


@pytest.mark.parametrize(
    ("fill", "declared"),
    [(np.finfo("f4").min, "-3.40282e+38"), (np.finfo("f4").max, "3.402823e+38"), (-9999.001, "-9999"), (1e20, "1e20")],
)
def test_nodata_is_matched_as_gdal_matches_it(fill, declared):
    image = np.where(INSIDE, G, fill).astype("f4")
    image[0, -1] = -9999.1
    with rasterio.open(save("f.tif", image, extratags=[(42113, "s", 0, declared)])) as dataset:
        assert np.array_equal(dataset.read_masks(1) > 0, INSIDE)
    assert np.array_equal(read_one("f.tif").valid, INSIDE)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "int32", "float32"])
@pytest.mark.parametrize("blocks", [{"tiled": True, "blockxsize": 16}, {}], ids=["tiles", "strips"])
def test_what_a_sparse_file_leaves_out_is_excluded(dtype, blocks):
    limits = np.finfo(dtype) if dtype == "float32" else np.iinfo(dtype)
    image, nodata = FOUR.astype(dtype), limits.min or limits.max
    image[:16] = nodata
    path = write("s.tif", image, nodata=float(nodata), sparse_ok=True, blockysize=16, **blocks)
    assert np.array_equal(read_one(path).valid, image != nodata)


@pytest.mark.parametrize("compress", ["lerc", "lerc_zstd"])
@pytest.mark.parametrize(("bands", "holed"), [(1, 1), (5, 5), (5, 1)])
@pytest.mark.parametrize("storage", [{"interleave": "band"}, {"tiled": True, "blockxsize": 32, "blockysize": 32}])
def test_lerc_keeps_its_nan(compress, bands, holed, storage):
    image = CUBE[..., :bands].astype("f4")
    image[~INSIDE, :holed] = np.nan
    assert np.array_equal(read_one(write("l.tif", image, compress=compress, **storage)).values, image, equal_nan=True)


@pytest.mark.parametrize(
    ("name", "options"), [("n.tif", {"compress": "lerc"}), ("n.jp2", {"driver": "JP2OpenJPEG", "reversible": True})]
)
def test_a_fourth_band_is_a_channel_unless_it_is_real_alpha(name, options):
    options = options | {"alpha": "yes", "quality": 100}
    bands = np.dstack([Q, quadrants(0, 60, 200, 255)])
    picture = read_one(write(name, bands, **options))
    assert np.array_equal(picture.values, bands) and picture.valid is None
    picture = read_one(write(name, np.dstack([Q, INSIDE * np.uint8(255)]), **options))
    assert picture.channels == 3 and np.array_equal(picture.valid, INSIDE)


@pytest.mark.parametrize(("name", "sidecar"), [("o.tif", "o.tfw"), ("o.png", "o.pgw"), ("o.jpg", "o.wld")])
def test_a_world_file_places_the_labels(saf, segmented, name, sidecar):
    Path(sidecar).write_bytes(b"10\r\n0\r\n0\r\n-10\r\n500005\r\n3999995\r\n")
    Path("o.prj").write_text(PLACE["crs"].to_wkt())
    result = segmented(name, Q, "--c", 1)
    assert place_of(result.path("labels")) == PLACE and (result["spacing"], result["spacing_unit"]) == ([10, 10], "m")
    Path(sidecar).write_text("20\n0\n0\n-20\n0\n0\n")
    assert "skipped" not in saf("segment", name, "--c", 1, "--skip-existing").err


def test_a_sidecar_that_cannot_be_read_is_named():
    Path("o.tfw").write_text("10\n0\n0\n-10\n0\n0\n", "utf-16"), Path("o.prj").touch()
    with open_image(save("o.tif", G, extratags=[(42113, "s", 0, "7")])) as source:
        assert sorted(warning.split()[0] for warning in source.remarks.warnings) == ["o.prj", "o.tfw"]


def test_an_aux_xml_applies(segmented):
    write("a.png", np.where(INSIDE, G, 7).astype("u2"), "PNG")
    text = Path("a.png.aux.xml").read_text()
    band = '<PAMRasterBand band="1"><NoDataValue>7</NoDataValue><Scale>0.5</Scale></PAMRasterBand></PAMDataset>'
    Path("a.png.aux.xml").write_text(text.replace("</PAMDataset>", band))
    result = segmented("a.png", None, "--c", 4)
    assert place_of(result.path("labels")) == PLACE and np.array_equal(result.labels > 0, INSIDE)
    with rasterio.open(result.path("reconstruction")) as dataset:
        assert (dataset.nodata, dataset.scales) == (7, (0.5,))


def test_without_the_extra_a_sidecar_is_named_and_a_format_refused(saf, without):
    write("h.img", CUBE, "ENVI"), save("o.tif", Q)
    Path("o.tfw").write_text("10\n0\n0\n-10\n0\n0\n")
    without("rasterio", "gdal")
    done = saf("segment", "o.tif", "--c", 1, "-q")
    assert done.status == 0 and all(words in done.err for words in ("warning", "o.tfw", "pip install '.[geo]'"))
    assert saf("segment", "h.img").refused(1, "pip install '.[geo]'")


@pytest.mark.parametrize("internal", [False, True])
@pytest.mark.parametrize("image", [Q, CUBE], ids=["rgb", "bands"])
def test_a_reconstruction_keeps_the_mask_and_the_bands_meaning(segmented, internal, image):
    count = image.shape[-1]
    bands = {"scales": (0.5,) * count, "offsets": (-1.0,) * count, "units": ("K",) * count}
    bands["descriptions"] = ("<red> & é", "&amp;", *"xyz")[:count]
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        write("g.tif", image, mask=INSIDE, attributes=bands)
    assert Path("g.tif.msk").exists() != internal
    result = segmented("g.tif", None, "--c", 4)
    with rasterio.open(result.path("reconstruction")) as dataset:
        assert {name: getattr(dataset, name) for name in bands} == bands
        assert np.array_equal(dataset.dataset_mask() > 0, INSIDE)
    assert np.array_equal(read_one(result.path("reconstruction")).valid, INSIDE)
    with rasterio.open(result.path("labels")) as dataset:
        assert dataset.scales == (1,) and np.array_equal(dataset.read_masks(1) > 0, INSIDE)


@pytest.mark.parametrize("orientation", [3, 6])
@pytest.mark.parametrize("by_tags", [False, True])
def test_an_orientation_tag_moves_no_pixel_on_the_map(segmented, orientation, by_tags):
    tags = [(33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))] * by_tags
    Path("g.tfw").write_text("10\n0\n0\n-10\n500005\n3999995\n")
    result = segmented("g.tif", G, "--c", 4, extratags=[(274, "H", 1, orientation), *tags])
    with rasterio.open(result.path("labels")) as dataset:
        assert dataset.transform == PLACE["transform"] and np.array_equal(dataset.read(1), FOUR)


@pytest.mark.parametrize(
    ("epsg", "step", "unit"), [(32633, 0.3, "m"), (2056, 10, "m"), (2263, 2, "ft"), (4326, 0.001, "degree")]
)
@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_a_map_s_pixels_have_its_unit_and_its_coordinates(epsg, step, unit, version):
    transform = Affine.translation(20, 40) * Affine.rotation(30 * (version == "1.1")) * Affine.scale(step, -2 * step)
    with open_image(write("g.tif", G, crs=f"EPSG:{epsg}", transform=transform, geotiff_version=version)) as source:
        (frame,) = source.frames
        assert frame.pixel_size == ((2 * step, step), unit) and frame.spacing is None
        assert np.allclose(frame.geometry.to_world([[3, 7]])[0, :2], transform * (7.5, 3.5), rtol=1e-12)
        assert rasterio.CRS.from_wkt(source.crs).to_epsg() == epsg


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_envi_is_read_by_either_file_and_refused_when_short(interleave):
    path = write("h.dat", CUBE, "ENVI", interleave=interleave)
    with open_image("h.hdr") as source:
        assert np.array_equal(source.frames[0].read(np.s_[5:30, 9:]).values, CUBE[5:30, 9:])
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(SafError, match="cut short"):
        open_image(path)


def test_envi_with_an_offset_and_big_endian_values():
    Path("h").write_bytes(b"BM" + bytes(6) + CUBE.astype(">u2").tobytes())
    lines = "samples = 60|lines = 40|bands = 5|header offset = 8|data type = 12|interleave = bip|byte order = 1"
    Path("h.hdr").write_bytes("\r\n".join(["ENVI", *lines.split("|"), "data ignore value = 100", ""]).encode())
    picture = read_one("h")
    assert np.array_equal(picture.values, CUBE) and np.array_equal(picture.valid, FOUR > 1)


def test_a_header_is_found_while_the_main_thread_opens_a_file_without_sidecars(saf):
    write("h.img", CUBE, "ENVI")
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"), ThreadPoolExecutor(1) as pool:
        pool.submit(open_image, Path("h.img")).result().close()


def test_envi_and_jpeg_2000_give_geotiff(saf):
    Path("in").mkdir()
    write("in/h.img", CUBE, "ENVI"), write("in/j.jp2", CUBE, "JP2OpenJPEG", reversible=True, quality=100)
    assert "2 written, 0 skipped, 0 failed" in saf("segment", "in", "in/h.hdr", "--c", 4).err
    for result in map(Result, "hj"):
        assert place_of(result.path("labels")) == PLACE and same_partition(result.labels, FOUR)
        assert np.array_equal(result.read("reconstruction"), CUBE)


def test_gdal_reads_local_files_only(saf):
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def log_message(self, *details):
            asked.append(self.path)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server, rasterio.Env(GDAL_HTTP_TIMEOUT=1):
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        link = f"<SourceFilename>/vsicurl/http://127.0.0.1:{server.server_port}/a.tif</SourceFilename>"
        band = f'<VRTRasterBand dataType="Byte" band="1"><SimpleSource>{link}</SimpleSource></VRTRasterBand>'
        write("j.jp2", Q, "JP2OpenJPEG"), write("g.tif", Q)
        for name in ("v.jp2", "j.jp2.ovr", "g.tif.msk"):
            Path(name).write_text(f'<VRTDataset rasterXSize="60" rasterYSize="40">{band}</VRTDataset>')
        done = saf("segment", "v.jp2", "j.jp2", "g.tif", "--c", 1)
        server.shutdown()
    assert "1 written, 0 skipped, 2 failed" in done.err and not asked


ENVI_LINES = ["ENVI", "samples = 60", "lines = 40", "bands = 5", "data type = 12", "interleave = bip", "byte order = 0"]


def envi(cube, *lines, encoding="ascii"):
    Path("h.img").write_bytes(cube.astype("<u2").tobytes())
    Path("h.hdr").write_text("\n".join([*ENVI_LINES, *lines, ""]), encoding)
    return "h.hdr"


@pytest.mark.parametrize("nodata", [[], ["data ignore value = 9"]])
def test_envi_s_bad_bands_are_left_out(segmented, nodata):
    cube = CUBE.copy()
    cube[..., 1:3] = np.where(INSIDE, 60_000, 9)[..., None]
    result = segmented(envi(cube, "bbl = {1, 0,\n 0.0, 1.0, 1}", *nodata), None, "--c", 4)
    assert same_partition(result.labels, FOUR) and not result["excluded"] and "bands 2, 3" in result["notes"][-1]


def ground_area(crs, transform, shape):
    """That of the outline, in an equal-area projection."""
    outline = shapely.segmentize(shapely.box(0, 0, *shape[::-1]), 0.1)
    x, y = transform * np.transpose(outline.exterior.coords)
    return shapely.Polygon(np.transpose(rasterio.warp.transform(crs, "EPSG:6933", x, y))).area


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", Affine(0.5, 0, 10, 0, -0.5, 70)),
        ("EPSG:4326", Affine(0.2, 0.1, 10, 0.1, -0.3, -40)),
        ("EPSG:7844", Affine(0.01, 0, 140, 0, -0.01, -30)),
        ("EPSG:3857", Affine(10, 0, 1.2e6, 0, -10, 8.4e6)),
        ("EPSG:3857", Affine(5e4, 0, 0, 1e4, -5e4, -6e6)),
        ("+proj=merc +a=6378137 +b=6378137 +nadgrids=@null +wktext", Affine(10, 0, 1.2e6, 0, -10, 8.4e6)),
        ("EPSG:3035", Affine(100, 30, 4e6, 0, -100, 3e6)),
    ],
)
def test_labels_have_their_area_on_the_ground(segmented, crs, transform):
    result = segmented(write("g.tif", G, crs=crs, transform=transform), None, "--c", 4)
    (areas,) = result["areas"]
    assert sum(areas["area"]) == pytest.approx(ground_area(crs, transform, G.shape), rel=1e-6)
    assert areas["unit"] == "m²" and not result["warnings"]


def test_degrees_on_mars_have_its_size_and_pixel_size_replaces_any_globe(segmented):
    write("g.tif", G, crs="+proj=longlat +R=3396190", transform=Affine(0.01, 0, 0, 0, -0.01, 0.2))
    side = np.radians(0.01) * 3396190
    assert sum(segmented("g.tif", None, "--c", 1)["areas"][0]["area"]) == pytest.approx(G.size * side**2, rel=1e-5)
    write("g.tif", G, crs="EPSG:3857")
    assert segmented("g.tif", None, "--c", 1, "--pixel-size", "2m")["areas"][0]["area"] == [4 * G.size]


@pytest.mark.parametrize(
    ("crs", "corner", "stretch"),
    [
        ("EPSG:3395", (0, 8.36e6), "298%"),
        ("EPSG:3413", (-300, 200), "6%"),
        ("+proj=eqc +R=3396190", (0, 3396190 * np.pi / 3), "100%"),
        ("EPSG:2263", (1e6, 2e5), None),
        ("+proj=moll", (9e7, 0), None),
    ],
)
def test_a_projection_that_stretches_areas_is_named(crs, corner, stretch):
    with open_image(write("g.tif", G, crs=crs, transform=Affine(10, 0, corner[0], 0, -10, corner[1]))) as source:
        assert [f"up to {stretch}" in warning for warning in source.size_remarks.warnings] == [True] * bool(stretch)


def test_without_the_extra_an_unknown_globe_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "saf_cli.io.images.crs", None)
    for crs, count in (("+proj=longlat +R=3396190", 1), ("EPSG:4326", 0)):
        with open_image(write("g.tif", G, crs=crs, transform=Affine(0.01, 0, 0, 0, -0.01, 0))) as source:
            assert len(source.size_remarks.warnings) == count


def test_a_negative_scale_lies_where_gdal_puts_it():
    path = save("g.tif", G, extratags=[(33550, "d", 3, (10, -10, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))])
    with open_image(path) as source:
        assert tuple(source.frames[0].geometry.to_world([[3, 7]])[0, :2]) == place_of(path)["transform"] * (7.5, 3.5)


def test_a_world_file_s_size_beats_the_resolution_tags():
    Path("o.tfw").write_text("10\n0\n0\n-10\n500005\n3999995\n")
    with open_image(save("o.tif", G, resolution=(4e4, 4e4), resolutionunit="centimeter")) as source:
        assert (source.frames[0].pixel_size.sizes, source.frames[0].size_source) == ((10, 10), "map")


@pytest.mark.parametrize(
    ("epsg", "step", "units"), [(32633, 10, {}), (32633, 10, {"units": "km"}), (3857, 10, {}), (4326, 0.001, {})]
)
def test_a_zarr_with_a_crs_measures_like_its_geotiff(epsg, step, units):
    crs, transform = rasterio.CRS.from_epsg(epsg), Affine.scale(step, -step) * Affine.translation(4e4, -5e4)
    x, y = (transform * (np.arange(60) + 0.5, 0.5))[0], (transform * (0.5, np.arange(40) + 0.5))[1]
    places = {name: (name, values / (1000 if units else 1), units) for name, values in (("x", x), ("y", y))}
    places["spatial_ref"] = ((), 0, {"spatial_ref": crs.to_wkt()})
    xarray.Dataset({"image": (("y", "x"), G)}, places).to_zarr("g.zarr", consolidated=False)
    with open_image("g.zarr") as stored, open_image(write("g.tif", G, crs=crs, transform=transform)) as tiff:
        one, other, box = stored.frames[0].geometry, tiff.frames[0].geometry, np.s_[0:40, 0:60]
        assert one.area_unit == "m²" and one.areas_in(box) == pytest.approx(other.areas_in(box))
        assert one.affine[:2] == pytest.approx(other.affine[:2]) and rasterio.CRS.from_wkt(stored.crs) == crs


@pytest.mark.parametrize(("encoding", "space"), [("utf-8-sig", " "), ("utf-16", " "), ("cp1252", "\xa0")])
def test_an_envi_header_may_have_a_byte_order_mark_or_a_no_break_space(segmented, encoding, space):
    place = "map info = {UTM, 1, 1, 500000, 4000000, 10, 10, 33, North, WGS-84}".replace(" ", space)
    result = segmented(envi(CUBE, place, encoding=encoding), None, "--c", 4)
    assert np.array_equal(result.read("reconstruction"), CUBE) and place_of(result.path("labels")) == PLACE


@pytest.mark.parametrize(("crs", "step"), [("EPSG:4326", 1), ("EPSG:3857", 1e5)])
def test_an_object_and_its_polygon_have_their_label_s_area(segmented, crs, step):
    write("g.tif", G, crs=crs, transform=Affine.scale(step) * Affine(1, 0.2, 10, 0.1, -1, 70))
    result = segmented("g.tif", None, "--c", 4, "--objects", "--polygons")
    features = json.loads(result.path("polygons").read_text())["features"]
    table = csv.DictReader(result.path("objects_table").read_text("utf-8-sig").splitlines())
    for rows in (table, [feature["properties"] for feature in features]):
        areas = {int(row["label"]): float(row["area"]) for row in rows}
        assert areas == pytest.approx(dict(enumerate(result["areas"][0]["area"], 1)), rel=1e-9)


@pytest.mark.parametrize("name", ["nir", "NIR (850 Nanometers)"])
def test_an_envi_band_is_found_with_or_without_its_wavelength(segmented, name):
    names = ["band names = {b, g, r, nir, swir}", "wavelength units = Nanometers", "wavelength = {1, 2, 3, 850, 900}"]
    assert segmented(envi(CUBE, *names), None, "--c", 4, "--channels", name)["options"]["channels"] == [4]


def test_a_model_without_a_layout_still_gets_the_stored_values(segmented):
    pairs = [
        (save("plain.tif", G), save("signed.tif", G, imagej=True, metadata={"cf": 0, "c0": -32768, "c1": 1})),
        (write("cube.tif", CUBE), envi(CUBE, "bbl = {1, 0, 0, 1, 1}")),
    ]
    for learned, corrected in pairs:
        first = segmented(learned, None, "--c", 4, "--save-model", "m.npz")
        with np.load("m.npz") as stored:
            np.savez("old.npz", **{key: stored[key] for key in stored if key != "channels"})
        result = segmented(corrected, None, "--model", "old.npz")
        assert np.array_equal(result.labels, first.labels) and not result["warnings"]
