"""Strokes and masks that were drawn as shapes, in QuPath, QGIS, ImageJ, Labkit or LabelMe."""

import base64
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import roifile
import shapely
import zarr
from PIL import Image
from roifile import ROI_TYPE, ImagejRoi

from saf_cli.errors import SafError
from saf_cli.io.annotations import classes_in
from saf_cli.io.annotations.placing import fill, runs_of
from saf_cli.io.read import open_image, open_mask
from tests.commands.running import Result, save
from tests.scribbles.drawing import stripes

IMAGE, BANDS = stripes((48, 60), levels=(60, 190))
DARK, BRIGHT = shapely.box(2, 5, 8, 30), shapely.box(12, 10, 18, 40)
TRUTH = 2 - BANDS % 2  # bright comes before dark
UTM, CORNER = "EPSG:32633", (500_000, 5_200_000)


def pixels(geometry, shape=IMAGE.shape):
    y, x = np.indices(shape) + 0.5
    return shapely.contains_xy(geometry, x, y)


def geojson(name, *features, **members):
    """Each feature is a geometry, its properties, and perhaps QuPath's plane."""
    listed = [
        {"type": "Feature", "properties": own, "geometry": geometry.__geo_interface__ | dict(*plane)}
        for geometry, own, *plane in features
    ]
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(json.dumps({"type": "FeatureCollection", **members, "features": listed}))
    return name


def qupath(name, **more):
    return {"objectType": "annotation", "classification": {"name": name, **more}}


def roi(geometry, kind=ROI_TYPE.POLYGON, **fields):
    made = ImagejRoi.frompoints(shapely.get_coordinates(geometry), name="0010-0020")
    vars(made).update(fields, roitype=kind)
    return made


def rois(name, *members):
    with zipfile.ZipFile(name, "w") as archive:
        for number, one in enumerate(members):
            archive.writestr(f"{one.name}-{number}.roi", one.tobytes())
    return name


def labeling(name, shape, **labels):
    interval = {"min": [0] * len(shape), "max": [length - 1 for length in shape[::-1]], "n": len(shape)}
    listed = {label: np.argwhere(marked)[:, ::-1].tolist() for label, marked in labels.items()}
    colours = dict(zip(labels, ("#0000FF", "#FF0000"), strict=False))
    Path(name).write_text(json.dumps({"interval": interval, "labels": listed, "colors": colours}))
    return name


def labelme(name, *shapes, size=IMAGE.shape):
    """Each shape is a label, a type, its points, and perhaps further entries."""
    listed = [
        {"label": label, "shape_type": kind, "points": np.asarray(points).tolist(), "group_id": None} | dict(*more)
        for label, kind, points, *more in shapes
    ]
    Path(name).write_text(json.dumps({"shapes": listed, "imageHeight": size[0], "imageWidth": size[1]}))
    return name


def mask_of(path, image="a.png", **options):
    with open_image(Path(image), **options) as source:
        return np.squeeze([mask.read() for mask in open_mask(Path(path), source)])


DRAWINGS = {
    "qupath": lambda: geojson(
        "s.geojson", (DARK, qupath("dark", color=[0, 0, 255])), (BRIGHT, qupath("bright", colorRGB=-65536))
    ),
    "labkit": lambda: labeling("a.png.labeling", IMAGE.shape, dark=pixels(DARK), bright=pixels(BRIGHT)),
    "imagej": lambda: rois(
        "RoiSet.zip",
        roi(DARK, name="dark", stroke_color=b"\xff\0\0\xff"),
        roi(BRIGHT, name="bright", stroke_color=b"\xff\xff\0\0"),
    ),
}


@pytest.mark.parametrize("program", DRAWINGS)
def test_strokes_bring_their_names_and_colours(saf, without, program):
    without("rasterio"), without("pyogrio")
    done = saf("segment", save("a.png", IMAGE), "--scribbles", DRAWINGS[program]())
    assert "1 bright #ff0000 (180 px), 2 dark #0000ff (150 px)" in done.err and "warning" not in done.err
    assert Result("a")["names"] == ["bright", "dark"] and np.mean(Result("a").labels == TRUTH) > 0.99


def test_given_names_order_or_rename_the_classes_but_never_swap_them(saf, segmented):
    drawing = DRAWINGS["qupath"]()
    result = segmented("a.png", IMAGE, "--scribbles", drawing, "--names", "dark,bright")
    assert result["names"] == ["dark", "bright"] and np.mean(result.labels == 3 - TRUTH) > 0.99
    assert segmented("a.png", None, "--scribbles", drawing, "--names", "grain,dark")["names"] == ["grain", "dark"]
    assert saf("segment", "a.png", "--scribbles", drawing, "--names", "dark,pore").refused(2, "bright,dark")


def test_names_match_whatever_their_case(saf, segmented):
    features = (DARK, qupath("dark")), (BRIGHT, qupath("bright")), (shapely.box(22, 5, 28, 9), qupath("DARK"))
    drawing = geojson("s.geojson", *features)
    result = segmented("a.png", IMAGE, "--scribbles", drawing, "--names", "Dark,Bright", "--objects-of", "dARK")
    assert result["names"] == ["Dark", "Bright"] and np.mean(result.labels == 3 - TRUTH) > 0.99
    assert json.loads(saf("score", result.path("labels"), drawing, "--json").out)["confusion"] == [[174, 0], [0, 180]]
    assert segmented("a.png", None, "--scribbles", drawing)["names"] == ["bright", "dark"]
    assert saf("segment", "a.png", "--scribbles", drawing, "--names", "Dark,pore").refused(2, "bright,Dark")
    geojson(drawing, (DARK, qupath("Co")), (BRIGHT, qupath("CO")))
    assert np.mean(segmented("a.png", None, "--scribbles", drawing, "--names", "Co,CO").labels == 3 - TRUTH) > 0.99


def test_starred_classes_are_neither_learned_nor_scored(saf):
    save("in/a.png", IMAGE), save("in/b.png", IMAGE)
    region, fold = (shapely.box(0, 0, 60, 48), qupath("Region*")), (shapely.box(40, 0, 60, 5), qupath("Artefact*"))
    geojson("in/a.geojson", (DARK, qupath("dark")), (BRIGHT, qupath("bright")), region, fold)
    geojson("in/b.geojson", region)
    assert "Artefact* are ignored" in saf("segment", "in", "--scribbles", "in").err
    assert Result("a")["names"] == ["bright", "dark"] and np.mean(Result("a").labels == TRUTH) > 0.99
    assert json.loads(saf("score", "saf-out/a.labels.png", "in/a.geojson", "--json").out)["pixels"] == 330
    geojson("s.geojson", (DARK, qupath("dark")), (BRIGHT, qupath("Ignore*")), region)
    assert "1 dark (150 px), 2 Ignore* (180 px)" in saf("segment", "in/a.png", "--scribbles", "s.geojson").err


def test_labelme_s_files_are_found_beside_their_images(saf):
    save("in/a.png", IMAGE), save("in/b.png", IMAGE)
    labelme("in/a.json", ("dark", "polygon", DARK.exterior.coords), ("bright", "rectangle", [(18, 40), (12, 10)]))
    done = saf("segment", "in", "--scribbles", "in")
    assert "1 bright (180 px), 2 dark (150 px)" in done.err and np.mean(Result("b").labels == TRUTH) > 0.99
    for shape, words in ((("a", "cuboid", [(1, 1)]), "'cuboid'"), (("a", "circle", [(1, 1)]), "s.json")):
        assert saf("segment", "in/a.png", "--scribbles", labelme("s.json", shape)).refused(1, words)
    labelme("s.json", ("a", "line", [(1, 1), (5, 5)]), size=(96, 120))
    assert saf("segment", "in/a.png", "--scribbles", "s.json").refused(1, "drawn on 120 × 96")


def test_a_folder_may_mix_programs_and_draw_each_class_on_another_image(saf, in_tiles):
    for name in "abc":
        save(f"in/{name}.png", IMAGE)
    geojson("in/a.json", (DARK, qupath("dark")))
    rois("in/b_RoiSet.zip", roi(BRIGHT, name="bright"))
    Path("in/c.json").write_text('{"exposure": 3}')
    Path("masks").mkdir()
    for number, name in enumerate("abc"):
        roi(shapely.box(0, 0, 30 + number, 48)).tofile(f"masks/{name}.png.roi")
    done = saf("segment", "in", "--scribbles", "in", "--mask", "masks")
    assert done.status == 0 and "warning" not in done.err, done.err
    labels = Result("c").labels
    assert Result("c")["names"] == ["bright", "dark"] and np.mean(labels[:, :32] == TRUTH[:, :32]) > 0.99
    assert not labels[:, 32:].any()


def test_saf_s_own_polygons_are_no_drawing(saf):
    save("in/a.png", IMAGE)
    geojson("in/a.geojson", (DARK, qupath("dark")), (BRIGHT, qupath("bright")))
    for _ in range(2):
        assert saf("segment", "in", "--scribbles", "in", "--polygons", "-o", "in").status == 0


@pytest.mark.parametrize(
    ("features", "status", "words"),
    [
        ([(DARK, {}), (BRIGHT, {})], 1, "have no classes"),
        ([], 1, "holds no shapes"),
        ([(shapely.box(70, 0, 90, 9), qupath("far"))], 1, "x 70 to 90"),
        ([(DARK, {"a": "x", "b": "y"}), (BRIGHT, {"a": "x", "b": "z"})], 1, "'a' or 'b'"),
        ([(DARK, qupath("a"), {"plane": {"z": 1}}), (BRIGHT, qupath("b"))], 1, "slice 2 of frame 1"),
        ([(DARK, qupath("a")), (BRIGHT, qupath("b")), (shapely.box(0, 0, 4, 4), {})], 0, "1 shape(s) have no class"),
        ([(DARK, qupath("a")), (BRIGHT, qupath("b")), (shapely.box(58, 0, 99, 4), qupath("b"))], 0, "1 of its 3"),
        ([(DARK, qupath("a")), (BRIGHT, qupath("b")), (shapely.box(1, 1, 1.2, 1.2), qupath("c"))], 0, "of c cover no"),
        ([(shapely.box(x, 0, x + 4, 9), {"id": x}) for x in range(3, 60, 10)], 0, "each of its 6 shapes"),
    ],
)
def test_nothing_is_misread_in_silence(saf, features, status, words):
    done = saf("segment", save("a.png", IMAGE), "--scribbles", geojson("s.geojson", *features), "--quiet")
    assert done.refused(1, words) if status else done.status == 0 and words in done.err


@pytest.mark.parametrize("suffix", ["geojson", "json", "labeling", "roi", "zip", "gpkg", "shp"])
@pytest.mark.parametrize("content", ["<OGRVRTDataSource></OGRVRTDataSource>", '{"features": [{"geometry": 3}]}'])
def test_a_file_of_another_format_is_refused(saf, suffix, content):
    Path(f"m.{suffix}").write_text(content)
    assert saf("segment", save("a.png", IMAGE), "--mask", f"m.{suffix}").refused(1, f"m.{suffix}")


@pytest.mark.parametrize(
    ("table", "classes"),
    [
        ({"id": [1, 2, 3], "Class": ["b", "a", "b"], "who": ["x", "x", "y"]}, [("b", None), ("a", None), ("b", None)]),
        ({"class_id": [10.0, 20.0, np.nan], "name": ["a", "b", None]}, [("a", 10), ("b", 20), None]),
        ({"fid": [1, 2, 3], "cover": [0, 1, 1], "share": [0.5, 0.2, 0.1]}, [("0", None), ("", 1), ("", 1)]),
        ({"name": ["pore_1", "pore-2", "phase 3"]}, [("pore", None), ("pore", None), ("phase 3", None)]),
        ({"id": [2, 1, 2]}, [("", 2), ("", 1), ("", 2)]),
    ],
)
def test_the_column_of_classes(table, classes):
    assert [one and one[:2] for one in classes_in(table, 3, [])] == classes


def test_any_box_has_the_pixels_whose_centres_are_inside():
    rng = np.random.default_rng(0)
    for _ in range(20):
        blobs = shapely.buffer(shapely.points(rng.uniform(-5, 65, (12, 2))), rng.uniform(1, 14, 12))
        geometry, (top, left) = shapely.union_all(blobs[:8]) - shapely.union_all(blobs[8:]), rng.integers(0, 30, 2)
        box = np.s_[top : top + 18, left : left + 25]
        fill(plane := np.zeros((18, 25), bool), box, runs_of(np.array([geometry]), IMAGE.shape), np.array([True]))
        assert np.array_equal(plane, pixels(geometry)[box])


@pytest.mark.usefixtures("in_an_empty_folder")
class TestMasks:
    def test_a_huge_image_is_masked_box_by_box(self):
        save("a.zarr", np.zeros((1, 1), np.uint8)), geojson("m.geojson", (shapely.box(5, 5, 59_990, 59_995), {}))
        zarr.open_array("a.zarr").resize((60_000, 60_000))
        with open_image(Path("a.zarr")) as source:
            assert open_mask(Path("m.geojson"), source)[0].read(np.s_[-20:, -20:]).sum() == 10 * 15

    def test_the_background_is_left_out(self):
        save("a.png", IMAGE)
        tissue = shapely.box(0, 0, 40, 44)
        geojson("m.geojson", (DARK, qupath("Ignore*")), (tissue, qupath("tissue")))
        assert np.array_equal(mask_of("m.geojson"), pixels(tissue - DARK))
        assert np.array_equal(mask_of(labeling("m.labeling", IMAGE.shape, background=pixels(DARK))), ~pixels(DARK))
        with pytest.raises(SafError, match="drawn on 61 × 48"):
            mask_of(labeling("m.labeling", (48, 61), cell=pixels(DARK)))

    @pytest.mark.parametrize("ignored", ["Background*", "Artefact*", "Tumor: Fold*"])
    def test_starred_classes_are_left_out(self, segmented, ignored):
        tissue, fold, edge = shapely.box(0, 0, 40, 44), (DARK, qupath(ignored)), shapely.box(40, 0, 50, 44)
        for kept in ("Tumor", "Region*"):
            geojson("m.geojson", (tissue, qupath(kept)), fold, (edge, qupath(ignored)))
            labels = segmented("a.png", IMAGE, "-c", 2, "--mask", "m.geojson").labels
            assert np.array_equal(labels > 0, pixels(tissue - DARK))
        geojson("m.geojson", (tissue, qupath("Region*")), (BRIGHT, qupath("Tumor")))
        assert np.array_equal(mask_of("m.geojson"), pixels(BRIGHT))

    def test_labelme_s_circles_and_masks_lie_on_the_upright_photo(self):
        exif = Image.Exif()
        exif[274] = 6
        save("a.jpg", IMAGE.T.copy(), exif=exif)
        blob = np.random.default_rng(0).random((6, 9)) < 0.6
        painted = {"mask": base64.b64encode(save("blob.png", blob).read_bytes()).decode()}
        labelme("m.json", ("a", "circle", [(15, 20), (15, 29)]), ("a", "mask", [(40, 3), (48, 8)], painted))
        expected = pixels(shapely.Point(15, 20).buffer(9, quad_segs=64))
        expected[3:9, 40:49] = blob
        assert np.array_equal(mask_of("m.json", "a.jpg"), expected)

    def test_rois_have_the_pixels_that_imagej_gives_them(self):
        save("a.png", IMAGE)
        bounds = {"left": 5, "top": 3, "right": 36, "bottom": 23}
        ring = np.array([0, 2, 2, 1, 22, 2, 1, 22, 12, 1, 2, 12, 4, 0, 5, 5, 1, 9, 5, 1, 9, 9, 1, 5, 9, 4], np.float32)
        counts = [
            (ImagejRoi(roitype=ROI_TYPE.RECT, **bounds), 620),
            (ImagejRoi(roitype=ROI_TYPE.OVAL, **bounds), 488),
            (ImagejRoi(roitype=ROI_TYPE.RECT, shape_roi_size=len(ring), multi_coordinates=ring), 184),
        ]
        for one, count in counts:
            one.tofile("m.roi")
            assert mask_of("m.roi").sum() == count
        ImagejRoi(roitype=ROI_TYPE.LINE, x1=5, y1=10, x2=25, y2=10, stroke_width=5).tofile("m.roi")
        assert np.array_equal(mask_of("m.roi"), pixels(shapely.box(5, 8, 26, 13)))

    def test_the_real_samples(self, data):
        save("a.png", np.zeros((446, 507), np.uint8))
        outlines = [one.coordinates() for one in roifile.roiread(data / "instruments/measure_shapes_rois.zip")]
        area = sum(shapely.Polygon(outline).area for outline in outlines)
        assert mask_of(data / "instruments/measure_shapes_rois.zip").sum() == pytest.approx(area, rel=0.01)
        listed = json.loads((data / "instruments/leaf.tif.labeling").read_text())["labels"]["foreground"]
        assert np.argwhere(mask_of(data / "instruments/leaf.tif.labeling"))[:, ::-1].tolist() == listed

    def test_shapes_lie_on_their_slices_and_frames(self):
        save("a.tif", np.zeros((2, 3, 2, 48, 60), np.uint8), imagej=True, metadata={"axes": "TZCYX"})
        drawn = np.zeros((2, 3, 48, 60), bool)
        drawn[1, 2] = pixels(DARK)
        geojson("m.geojson", (DARK, qupath("a"), {"plane": {"c": -1, "z": 2, "t": 1}}))
        roi(DARK, z_position=3, t_position=2).tofile("hyperstack.roi")
        roi(DARK, position=11).tofile("page.roi")
        for name in ("m.geojson", "hyperstack.roi", "page.roi", labeling("m.labeling", drawn.shape, a=drawn)):
            assert np.array_equal(mask_of(name, "a.tif"), drawn)
            assert np.array_equal(mask_of(name, "a.tif", frame=2), drawn[1])
        roi(DARK).tofile("all.roi")
        assert (mask_of("all.roi", "a.tif") == pixels(DARK)).all()


def test_lines_and_points_on_a_slice_keep_their_groups_as_ids(saf):
    save("a.tif", np.stack([IMAGE] * 3), imagej=True, metadata={"axes": "ZYX"})
    line = roi(shapely.LineString([(4, 2), (4, 21)]), ROI_TYPE.FREELINE, group=7, position=2)
    points = roi(shapely.MultiPoint([(15, 5), (35, 20), (55, 40)]), ROI_TYPE.POINT, group=3, position=3)
    done = saf("segment", "a.tif", "--scribbles", rois("s.zip", line, points))
    assert "3 (3 px), 7 (20 px)" in done.err and np.mean(Result("a").labels == 7 - 4 * (BANDS % 2)) > 0.95
    line.position = 0
    assert saf("segment", "a.tif", "--scribbles", rois("s.zip", line, points)).refused(1, "which slice")


def test_shapes_are_a_truth_by_their_names_or_as_objects(saf):
    saf("segment", save("a.png", IMAGE), "--names", "dark,bright", "--objects")
    geojson(
        "truth/a.geojson",
        (DARK, qupath("dark")),
        (BRIGHT, qupath("bright")),
        (shapely.box(30, 0, 40, 7), qupath("dark")),
    )
    score = json.loads(saf("score", "saf-out", "truth", "--json").out.splitlines()[0])
    assert score["confusion"] == [[150, 70], [0, 180]]
    rois("bands.zip", *(roi(shapely.box(x, 0, x + 10, 48), name="band") for x in (10, 30, 50)))
    score = json.loads(saf("score", "saf-out/a.objects.png", "bands.zip", "--objects", "--json").out)
    assert score["true_objects"] == score["matched_objects"] == 3
    assert saf("score", "saf-out/a.labels.png", "bands.zip").refused(1, "no label is called band")


CENTRES = np.array([(x, y) for x in (10, 30, 50) for y in (12, 34)])
CELLS = shapely.buffer(shapely.points(CENTRES), 6)
# Two clicks lie in one cell, one lies on the ground, and one cell has none.
CLICKED = np.vstack([CENTRES[1:], CENTRES[1] + 1, (20, 1)])
CLICKS = {
    "imagej": lambda: rois("t.zip", roi(shapely.multipoints(CLICKED), ROI_TYPE.POINT)),
    "qupath": lambda: geojson("t.geojson", (shapely.multipoints(CLICKED), qupath("cell"))),
    "geojson": lambda: geojson("t.geojson", *((point, {}) for point in shapely.points(CLICKED))),
    "labelme": lambda: labelme("t.json", *(("cell", "point", [point]) for point in CLICKED)),
    "labkit": lambda: labeling("t.labeling", IMAGE.shape, cell=pixels(shapely.multipoints(CLICKED + 0.5))),
}


def counted(saf, truth, found="objects"):
    score = json.loads(saf("score", f"saf-out/a.{found}.png", truth, "--objects", "--json").out)
    return score["true_objects"], score["found_objects"], score["matched_objects"]


def segment_cells(saf, *flags, radius=6):
    image = np.where(pixels(shapely.multipoints(CENTRES).buffer(radius)), 200, 50).astype(np.uint8)
    assert saf("segment", save("a.png", image), "--names", "ground,cell", *flags).status == 0


@pytest.mark.parametrize("program", CLICKS)
@pytest.mark.parametrize("radius", [6, 9.4])  # the larger cells cover most of the image
def test_a_point_matches_the_object_that_it_lies_in(saf, program, radius):
    segment_cells(saf, "--objects-of", "cell", radius=radius)
    assert counted(saf, CLICKS[program]()) == counted(saf, CLICKS[program](), "labels") == (7, 6, 5)


def test_points_may_stand_beside_outlines(saf):
    segment_cells(saf, "--objects-of", "cell")
    halves = [[(4, 6), (16, 12)], [(4, 12), (16, 18)]]
    parts = (("cell", "rectangle", half, {"group_id": 1}) for half in halves)
    knot = ("cell", "polygon", [(20, 0), (24, 4), (24, 0), (20, 4)])
    labelme("t.json", *parts, knot, ("cell", "circle", [(10, 34), (10, 40)]), ("cell", "point", [CENTRES[2]]))
    assert counted(saf, "t.json") == (4, 6, 3)


@pytest.mark.parametrize("parent", [{"objectType": "annotation"}, qupath("Tumor"), qupath("Region*")])
def test_a_parent_is_no_object_and_limits_what_is_scored(saf, parent):
    segment_cells(saf, "--objects-of", "cell")
    detections = [(cell, {"objectType": "detection"}) for cell in CELLS]
    for right, count in ((60, 6), (40, 4)):
        truth = geojson("t.geojson", (shapely.box(1, 1, right, 47), parent), *detections[:count])
        assert counted(saf, truth) == (count, count, count)
        assert json.loads(saf("score", "saf-out/a.labels.png", truth, "--json").out)["accuracy"] > 0.99
    lone, empty = (shapely.box(0, 0, 20, 22), parent), (shapely.box(20, 0, 40, 22), parent)
    assert counted(saf, geojson("t.geojson", lone, empty, detections[0])) == (1, 2, 1)


def test_a_frame_around_rois_or_clicks_is_no_object(saf):
    segment_cells(saf, "--objects-of", "cell")
    frame = roi(shapely.box(1, 1, 40, 47))
    assert counted(saf, rois("t.zip", frame, *map(roi, CELLS[:4]))) == (4, 4, 4)
    assert counted(saf, rois("t.zip", frame, roi(shapely.multipoints(CENTRES[:4]), ROI_TYPE.POINT))) == (4, 4, 4)


def test_whole_outlines_leave_the_rest_to_the_other_label(saf):
    segment_cells(saf)
    for count, scored in ((5, IMAGE.size), (1, pixels(CELLS[0]).sum())):
        truth = geojson("t.geojson", *((cell, qupath("Cell")) for cell in CELLS[:count]))
        score = json.loads(saf("score", "saf-out/a.labels.png", truth, "--json").out)
        assert score["pixels"] == scored and (score["accuracy"] < 0.97) == (count == 5)


@pytest.mark.parametrize("export", ["rois.zip", "qupath.geojson", "polygons.geojson"])
def test_saf_s_own_outlines_come_back_to_the_pixel(saf, export):
    image = np.where(pixels(shapely.Point(30, 24).buffer(20) - shapely.Point(30, 24).buffer(7) | DARK), 200, 50)
    flags = "--names", "ground,ring", "--objects-of", "ring", "--export", "rois,qupath", "--polygons"
    saf("segment", save("a.png", image.astype(np.uint8)), *flags)
    assert np.array_equal(mask_of(f"saf-out/a.{export}"), Result("a").read("objects") > 0)
    score = json.loads(saf("score", "saf-out/a.objects.png", f"saf-out/a.{export}", "--objects", "--json").out)
    assert (score["object_f1"], score["pixels"]) == (1, image.size)


class TestMaps:
    @pytest.fixture(autouse=True)
    def _libraries(self, in_an_empty_folder):
        self.rasterio, self.pyogrio = pytest.importorskip("rasterio"), pytest.importorskip("pyogrio")
        self.grid = self.rasterio.Affine(10, 0, CORNER[0], 0, -10, CORNER[1])

    def scene(self, name, crs=UTM):
        profile = {"driver": "GTiff", "width": 60, "height": 48, "count": 1, "dtype": "uint8"}
        with self.rasterio.open(name, "w", crs=crs, transform=self.grid, **profile) as file:
            file.write(IMAGE, 1)
        return name

    def layer(self, name, crs, geometries, scene_crs=UTM, layer=None, **columns):
        from rasterio.warp import transform

        def on_map(xy):
            return np.column_stack(
                transform(scene_crs, crs, *self.rasterio.transform.xy(self.grid, *xy.T[::-1], offset="ul"))
            )

        outlines, cells = shapely.to_wkb(shapely.transform(geometries, on_map)), map(np.array, columns.values())
        self.pyogrio.raw.write(name, outlines, [*cells], [*columns], layer=layer, crs=crs, geometry_type="Unknown")
        return name

    @pytest.mark.parametrize("name", ["m.gpkg", "m.shp", "m.geojson"])
    @pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3035"])
    def test_any_crs(self, name, crs):
        ring = shapely.Point(30, 20).buffer(25.2) - DARK
        assert np.array_equal(mask_of(self.layer(name, crs, [ring]), self.scene("a.tif")), pixels(ring))

    def test_lines_and_points_are_converted_too(self, saf):
        shapes = [shapely.LineString([(4.5, -900), (4.5, 20.5)]), shapely.MultiPoint([(15.5, 5.5), (35.5, 20.5)])]
        self.layer("s.geojson", "EPSG:4326", shapes, cover=["lake", "snow"])
        done = saf("segment", self.scene("a.tif"), "--scribbles", "s.geojson", "--objects-of", "snow")
        assert done.status == 0 and "column cover" in done.err and "1 lake (21 px), 2 snow (2 px)" in done.err

    def test_a_shapefile_that_is_cut_short_is_refused(self, saf):
        path = Path(self.layer("m.shp", UTM, [DARK, BRIGHT]))
        path.write_bytes(path.read_bytes()[:-50])
        assert saf("segment", self.scene("a.tif"), "--mask", path).refused(1, "cut short")

    def test_a_coarser_mask_must_lie_on_the_scene(self, saf):
        kept = pixels(BRIGHT)
        for name, north, rows in (("m.tif", 0, -1), ("up.tif", -480, 1), ("far.tif", 200, -1)):
            grid = self.rasterio.Affine(20, 0, CORNER[0], 0, 20 * rows, CORNER[1] + north)
            with self.rasterio.open(name, "w", "GTiff", 30, 24, 1, UTM, grid, "uint8") as file:
                file.write(kept[::2, ::2][::-rows], 1)
        for name in ("m.tif", "up.tif"):
            assert "warning" not in saf("segment", self.scene("a.tif"), "-c", 1, "--mask", name).err
            assert np.array_equal(Result("a").labels > 0, kept)
        assert saf("segment", "a.tif", "--mask", "far.tif").refused(1, "elsewhere")

    def test_points_on_a_map_are_a_truth(self, saf):
        saf("segment", self.scene("a.tif"), "-c", 2, "--objects-of", 2)
        self.layer("t.gpkg", "EPSG:4326", shapely.points([(15.5, 5.5), (35.5, 20.5)]))
        score = json.loads(saf("score", "saf-out/a.objects.tif", "t.gpkg", "--objects", "--json").out)
        assert (score["true_objects"], score["found_objects"], score["matched_objects"]) == (2, 3, 2)

    def test_longitudes_beyond_180(self):
        self.grid = self.rasterio.Affine(1, 0, 170, 0, -1, 20)
        geojson("m.geojson", (shapely.box(-178, -20, -172, 10), {}))
        assert np.array_equal(mask_of("m.geojson", self.scene("a.tif", "EPSG:4326")), pixels(BRIGHT))

    def test_one_file_serves_the_scenes_that_it_lies_on(self, saf):
        self.layer("s.gpkg", "EPSG:4326", [DARK, BRIGHT], class_id=[20, 10], class_name=["lake", "snow"])
        self.scene("a.tif")
        self.grid = self.rasterio.Affine(10, 0, CORNER[0] + 5000, 0, -10, CORNER[1])
        done = saf("segment", "a.tif", self.scene("b.tif"), "--scribbles", "s.gpkg")
        assert "10 snow (180 px), 20 lake (150 px)" in done.err and np.mean(Result("b").labels == 10 * TRUTH) > 0.99
        assert saf("segment", "b.tif", "--mask", "s.gpkg").refused(1, "covers a pixel")
        assert saf("segment", save("c.png", IMAGE), "--mask", "s.gpkg").refused(1, "the image on none")

    def test_layers_are_classes(self, saf):
        self.layer("s.gpkg", UTM, [DARK], layer="lake"), self.layer("s.gpkg", UTM, [BRIGHT], layer="snow")
        assert "1 lake (150 px), 2 snow (180 px)" in saf("segment", self.scene("a.tif"), "--scribbles", "s.gpkg").err

    def test_a_missing_or_unknown_crs_is_named(self, saf):
        self.layer("m.shp", UTM, [DARK]), Path("m.prj").unlink()
        assert "only the image has a CRS" in saf("segment", self.scene("a.tif"), "--mask", "m.shp", "-c", 1).err
        for crs in ({"type": "link", "properties": {"href": "m.prj"}}, {"properties": {"name": "EPSG:1"}}):
            assert saf("segment", "a.tif", "--mask", geojson("m.geojson", (DARK, {}), crs=crs)).refused(1, "unknown")

    def test_pixels_from_qupath_on_a_map_and_from_qgis_on_none(self):
        assert np.array_equal(mask_of(geojson("m.geojson", (DARK, qupath("a"))), self.scene("a.tif")), pixels(DARK))
        self.grid = self.rasterio.Affine.scale(1, -1)
        self.layer("m.gpkg", "EPSG:4326", [DARK], "EPSG:4326")
        assert np.array_equal(mask_of("m.gpkg", save("a.png", IMAGE)), pixels(DARK))
