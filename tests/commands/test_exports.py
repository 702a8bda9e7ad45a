"""--export, read back by roifile, GDAL and Pillow; and polygons on maps that are hard to put in degrees."""

import csv
import io
import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.shutil
import roifile
import shapely
import xarray
from PIL import Image
from rasterio.features import rasterize

from saf_cli.io.outlines import roi_bytes, write_geopackage
from saf_cli.jobs.results import outlines
from tests.commands.running import Result, listing, save, strict_json

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
ALL = "rois,qupath,gpkg,masks,cutouts"
Y, X = np.indices((48, 64))
RING = (np.hypot(Y - 18, X - 30) <= 13) & (np.hypot(Y - 18, X - 30) > 5)
THINGS = RING | ((Y >= 38) & (X < 12))
SCENE = np.where(THINGS, 200, 40).astype(np.uint8)
UTM = rasterio.Affine(10, 2, 500_000, 1, -10, 4_000_000)
HOSTILE = ["../a/b\\c:*?.x", "'); DROP TABLE objects;-- \"<&> 细胞 🦠"]
NAMES = ("--names", ",".join('"' + name.replace('"', '""') + '"' for name in HOSTILE))


def save_map(crs, transform, image=SCENE):
    with rasterio.open("a.tif", "w", "GTiff", *image.shape[::-1], 1, crs, transform, "uint8") as file:
        file.write(image, 1)
    return "a.tif"


def rows(result):
    with result.path("objects_table").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def read_layer(path):
    about, _, shapes, columns = pyogrio.raw.read(path)
    return about, shapely.from_wkb(shapes), dict(zip(about["fields"], columns, strict=True))


def covered(roi):
    """ImageJ fills a path by the even-odd rule."""
    inside = [shapely.contains_xy(shapely.Polygon(ring), X + 0.5, Y + 0.5) for ring in roi.coordinates(multi=True)]
    return np.logical_xor.reduce(inside)


def test_rois_cover_their_objects(segmented):
    result = segmented("a.png", SCENE, "--names", "ground,grain", "--objects-of", "all", "--export", "rois")
    rois, ids = roifile.roiread(result.path("rois")), result.read("objects")
    assert [roi.name for roi in rois] == ["ground-0001", "grain-0002", "ground-0003", "grain-0004"]
    assert [roi.composite for roi in rois] == [True, True, False, False]
    for id_, roi in enumerate(rois, 1):
        assert (covered(roi) == (ids == id_)).all() and (roi.z_position, roi.t_position) == (0, 0)
        assert "#" + roi.stroke_color[1:].hex() == result["colours"][roi.group - 1]


@pytest.mark.parametrize("frame", [(), ("--frame", 2)])
def test_rois_lie_in_their_slices_and_frames(segmented, frame):
    series = np.array([[np.roll(SCENE, 2 * z + 9 * t, axis=1) for z in range(3)] for t in range(2)])
    flags = ("--c", 2, "--export", "rois,masks", *frame)
    result = segmented("a.tif", series, *flags, imagej=True, metadata={"axes": "TZYX"})
    painted = np.zeros(series.shape, int)
    for roi in roifile.roiread(result.path("rois")):
        painted[roi.t_position - 1, roi.z_position - 1] += covered(roi) * int(roi.name.split("-")[1])
    assert (painted[1 if frame else ...] == result.read("objects")).all() and painted[0].any() != bool(frame)
    assert (result.read("mask_2") == 255 * (result.labels == 2)).all()


@pytest.mark.parametrize(("axes", "expected"), [("TYX", (2, 0)), ("TCYX", (0, 2))])
def test_only_a_hyperstack_s_rois_go_by_time_and_others_by_page(segmented, axes, expected):
    series = np.broadcast_to(SCENE, (*[2] * (len(axes) - 2), *SCENE.shape))
    result = segmented("a.tif", series, "--c", 2, "--export", "rois", imagej=True, metadata={"axes": axes})
    last = roifile.roiread(result.path("rois"))[-1]
    assert (last.position, last.t_position) == expected


def test_a_roi_may_lie_far_out_in_a_slide():
    square = shapely.box(100_000, 70_000, 100_010, 70_010)
    roi = roifile.ImagejRoi.frombytes(roi_bytes(square, "a", 300, (0, 0, 0), {}))
    assert shapely.Polygon(roi.coordinates(multi=True)[0]).equals(square)


def test_qupath_gets_pixels_classes_and_measurements_even_of_a_map(segmented):
    result = segmented(save_map("EPSG:32633", UTM), None, "--c", 2, "--objects-of", "all", "--export", "qupath")
    _, shapes, _ = read_layer(result.path("qupath"))
    assert (rasterize(zip(shapes, range(1, 5), strict=True), SCENE.shape) == result.read("objects")).all()
    ring, row = strict_json(result.path("qupath").read_text())["features"][1]["properties"], rows(result)[1]
    colour = list(bytes.fromhex(result["colours"][1][1:]))
    assert (ring["objectType"], ring["classification"]) == ("detection", {"name": "label 2", "color": colour})
    assert ring["measurements"]["area"] == pytest.approx(102 * RING.sum()) and ring["metadata"]["unit"] == "m²"
    for heading, value in ring["measurements"].items():
        assert type(value) is float and value == pytest.approx(float(json.loads(row[heading])))


def test_each_frame_has_its_own_features_and_cutouts(segmented):
    flags = ("--c", 2, "--axes", "TYX", "--regions", "--export", "qupath,gpkg,cutouts")
    result = segmented("a.npy", np.stack([SCENE, SCENE[::-1]]), *flags)
    features = strict_json(result.path("qupath").read_text())["features"]
    _, shapes, columns = read_layer(result.path("gpkg"))
    assert [one["geometry"].get("plane", {"t": 0})["t"] + 1 for one in features] == columns["frame"].tolist()
    assert set(columns["frame"]) == {1, 2} and (columns["area"] == shapely.area(shapes)).all()
    assert {one["properties"]["objectType"] for one in features} == {"annotation"}
    assert ((result.read("cutout_2_frame2")[..., 3] > 0) == THINGS[::-1]).all()


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:3031", "+proj=eqc +R=3396190"])
def test_a_geopackage_lies_on_its_scene(segmented, crs):
    result = segmented(save_map(crs, UTM), None, "--c", 2, "--export", "gpkg,masks")
    about, shapes, columns = read_layer(result.path("gpkg"))
    assert rasterio.CRS.from_user_input(about["crs"]) == rasterio.CRS.from_user_input(crs)
    drawn = rasterize(zip(shapes, columns["object"].tolist(), strict=True), SCENE.shape, transform=UTM)
    assert (drawn == result.read("objects")).all() and list(columns) == list(rows(result)[0])
    assert columns["area"] == pytest.approx(shapely.area(shapes))
    with rasterio.open(result.path("mask_2")) as mask:
        assert mask.transform == UTM and (mask.read(1) == 255 * THINGS).all()


def test_a_geopackage_takes_any_columns_and_pieces():
    shapes = np.array([shapely.box(0, 0, 1, 1), shapely.box(0, 0, 1, 1) | shapely.box(1, 1, 2, 2)])
    table = {'mean_"a"': np.array([1, np.nan]), 'mean_"A"': np.array(["\udcff", "x"], object)}
    write_geopackage(Path("x!y.zip/a.gpkg"), "objects", shapes, table, None)
    with closing(sqlite3.connect("x!y.zip/a.gpkg")) as database:
        assert [row[2:] for row in database.execute("SELECT * FROM objects")] == [(1, "\\udcff"), (None, "x")]
        assert database.execute("SELECT geometry_type_name FROM gpkg_geometry_columns").fetchone() == ("MULTIPOLYGON",)


def test_columns_without_room_are_named(segmented, monkeypatch):
    monkeypatch.setattr(outlines, "MOST_COLUMNS", 5)
    result = segmented("a.png", SCENE, "--c", 2, "--export", "gpkg")
    assert len(read_layer(result.path("gpkg"))[2]) == 5 and "from area on" in result["warnings"][0]


def test_no_objects_give_empty_files(segmented):
    result = segmented("a.png", SCENE, "--c", 2, "--min-size", 10_000, "--export", ALL)
    assert not len(read_layer(result.path("gpkg"))[1]) and not roifile.roiread(result.path("rois"))
    assert strict_json(result.path("qupath").read_text())["features"] == []


@pytest.mark.parametrize("tiled", [False, True])
def test_masks_and_cutouts(segmented, request, tiled):
    if tiled:
        request.getfixturevalue("in_tiles")
    image = np.dstack([SCENE, SCENE // 2 + X % 3, 250 - SCENE]).astype(np.uint8)
    flags = ("--names", "ground,grain", "--mask", save("m.png", X < 60), "--export", "masks,cutouts")
    result = segmented("a.png", image, *flags)
    assert result["tiled"] == tiled and "objects" not in result["outputs"]
    assert result.path("mask_1").name == "a.mask-1-ground.png"
    assert (result.read("mask_1") == 255 * (~THINGS & (X < 60))).all()
    expected = np.dstack([image, np.full(SCENE.shape, 255)]) * THINGS[..., None]
    assert (result.read("cutout_2") == expected).all()
    result = segmented("a.png", None, *flags, "--objects-of", "grain", "--display", "3,2,1")
    with zipfile.ZipFile(result.path("cutouts")) as archive:
        assert archive.namelist() == ["2-grain/0001.png", "2-grain/0002.png"]
        ring = np.array(Image.open(io.BytesIO(archive.read("2-grain/0001.png"))))
    assert (ring == expected[5:32, 17:44, [2, 1, 0, 3]]).all()


def test_names_stay_text_and_make_safe_file_names(segmented):
    result = segmented(save_map("EPSG:32633", UTM), None, *NAMES, "--objects-of", "all", "--export", ALL)
    assert listing() == sorted(["a.json", *result["outputs"].values()])
    assert result.path("mask_1").name == "a.mask-1-a_b_c_x.tif"
    assert read_layer(result.path("gpkg"))[2]["name"][:2].tolist() == HOSTILE
    features = strict_json(result.path("qupath").read_text())["features"]
    assert [one["properties"]["classification"]["name"] for one in features[:2]] == HOSTILE
    assert roifile.roiread(result.path("rois"))[1].name == HOSTILE[1][:-1] + "?-0002"
    for key, depth in (("rois", 0), ("cutouts", 1)):
        with zipfile.ZipFile(result.path(key)) as archive:
            assert all(name.count("/") == depth and not set(name) & set('\\:*?"<') for name in archive.namelist())
    rasterio.shutil.copy(result.path("labels"), "copy.vrt", driver="VRT")  # which lists what GDAL has read
    assert [category.text for category in ElementTree.parse("copy.vrt").iter("Category")] == [None, *HOSTILE]


@pytest.mark.parametrize("summary_lost", [False, True])
def test_exports_are_no_inputs_and_go_when_stale(saf, summary_lost):
    save_map("EPSG:32633", UTM)
    for _ in range(2):
        assert saf("segment", ".", "-o", ".", "--names", "a,b", "--export", ALL, "--json").out.count("\n") == 1
    Path("a.polygons.gpkg-wal").touch(), Path("a.labels.tif.ovr").touch(), Path("a.mask-9.png").write_text("mine")
    if summary_lost:
        Path("a.json").unlink()
    saf("segment", "a.tif", "-o", ".", "--c", 2)
    assert listing(".") == sorted(["a.tif", "a.json", "a.mask-9.png", *Result("a", ".")["outputs"].values()])
    assert len(listing(".")) == 7


def test_class_names_that_were_left_behind_do_not_take_the_name(saf):
    Path("a.labels.tif.aux.xml").write_text("<PAMDataset/>")
    saf("segment", save_map("EPSG:32633", UTM), "-o", ".", "--names", "ground,grain")
    assert "grain" in Result("a", ".").path("class_names").read_text()


@pytest.mark.parametrize("foreign", ["a.rois.zip", "a.polygons.gpkg", "a.qupath.geojson", "a.mask-1.png"])
def test_files_of_others_are_kept(saf, foreign):
    zipfile.ZipFile(foreign, "w").close()
    before = Path(foreign).read_bytes()
    assert saf("segment", save("a.png", SCENE), "-o", ".", "--c", 2, "--export", ALL).status == 0
    assert Path(foreign).read_bytes() == before and Path("a-png.json").exists()


def test_exports_have_the_same_bytes_each_time(segmented):
    def exported(threads):
        result = segmented("a.png", SCENE, "--c", 2, "--export", ALL, "--threads", threads)
        return [result.path(key).read_bytes() for key in result["outputs"]]

    assert exported(1) == exported(2)


def test_what_cannot_be_done_is_refused(saf, without):
    save("v.tif", np.stack([SCENE] * 5))
    assert saf("segment", "v.tif", "--export", ALL).refused(1, "qupath,gpkg,cutouts", "volume", "rois or masks")
    assert saf("segment", "v.tif", "--export", "roi").refused(2, "'roi'", ALL)
    without("pyogrio")
    assert saf("segment", "v.tif", "absent.png", "--export", "gpkg").refused(1, "pip install '.[geo]'")
    assert listing(".") == ["v.tif"]


def test_outlines_of_a_turned_photo_come_with_a_warning(segmented):
    exif = Image.Exif()
    exif[274] = 6
    assert "orientation" in segmented("a.png", SCENE, "--c", 2, "--export", "rois", exif=exif)["warnings"][0]


def polygons_of(segmented, name):
    result = segmented(name, None, "--c", 2, "--objects-of", "all", "--polygons")
    shapes = read_layer(result.path("polygons"))[1]
    assert shapely.is_valid(shapes).all()
    return shapes, [warning for warning in result["warnings"] if "polygons" in warning]


@pytest.mark.parametrize("crs", ["EPSG:4326", "+proj=longlat +R=6371000"])
def test_longitudes_from_0_to_360(segmented, crs):
    shapes, warnings = polygons_of(segmented, save_map(crs, rasterio.Affine(0.1, 0, 200, 0, -0.1, 22)))
    assert shapely.total_bounds(shapes) == pytest.approx((-160, 17.2, -153.6, 22)) and not warnings


@pytest.mark.parametrize("west", [0, -180, -2.8125])
def test_a_map_of_the_world_is_cut_at_the_antimeridian(segmented, west):
    height = 180 / 47  # the first and the last row are centred on the poles
    transform = rasterio.Affine(5.625, 0, west, 0, -height, 90 + height / 2)
    shapes, warnings = polygons_of(segmented, save_map("EPSG:4269", transform))
    assert shapely.total_bounds(shapes) == pytest.approx((-180, -90, 180, 90), abs=1e-3) and not warnings
    assert shapely.area(shapes).sum() == pytest.approx(360 * 180, rel=1e-5)
    assert shapes[1].area == pytest.approx(RING.sum() * 5.625 * height, rel=1e-4)


@pytest.mark.parametrize(
    ("crs", "transform", "cause"),
    [
        ("EPSG:3031", rasterio.Affine(5e4, 0, -16e5, 0, -5e4, 16e5), "a pole"),
        ("EPSG:3413", rasterio.Affine(1e3, 0, 0, 0, -1e3, 0), "a pole"),
        ("+proj=longlat +R=3396190", rasterio.Affine(0.01, 0, 10, 0, -0.01, 1), "another planet"),
        ("+proj=eqc +R=1737400", UTM @ rasterio.Affine.translation(0, 4e5), "another planet"),
    ],
)
def test_a_map_without_sound_degrees_keeps_its_pixels(segmented, crs, transform, cause):
    shapes, (warning,) = polygons_of(segmented, save_map(crs, transform))
    assert cause in warning and "--export gpkg" in warning and shapely.total_bounds(shapes).tolist() == [0, 0, 64, 48]


def test_polygons_beside_a_pole_are_valid(segmented):
    shapes, warnings = polygons_of(segmented, save_map("EPSG:3413", rasterio.Affine(1e4, 0, -32e4, 0, -1e4, -3e4)))
    assert shapely.coverage_is_valid(shapes) and not warnings and shapely.total_bounds(shapes)[1] > 80


@pytest.mark.filterwarnings("ignore:.*Consolidated metadata")
def test_polygons_of_a_georeferenced_zarr(segmented):
    coordinates = {"y": 475 - 10.0 * np.arange(48), "x": 500_005 + 10.0 * np.arange(64)}
    coordinates["spatial_ref"] = ((), 0, {"crs_wkt": rasterio.CRS.from_epsg(32633).to_wkt()})
    xarray.Dataset({"v": (("y", "x"), SCENE, {"grid_mapping": "spatial_ref"})}, coordinates).to_zarr("a.zarr")
    shapes, _ = polygons_of(segmented, "a.zarr")
    assert shapely.total_bounds(shapes)[:2] == pytest.approx((15, 0), abs=1e-9)
