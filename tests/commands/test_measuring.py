"""--table, --objects and --polygons, on shapes of known size; and the pictures that show results."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image

from saf_cli.render.contact_sheet import SIDE
from tests.commands.running import TIGHT, Result, cells, listing, sample, save

Y, X = np.indices((80, 100))
DISC = np.hypot(Y - 30, X - 40) <= 15
SCENE = np.where(DISC & (np.hypot(Y - 30, X - 40) > 4) | ((Y >= 70) & (X < 20)), 200, 40).astype(np.uint8)


def rows(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def on_map(name, crs, transform, image=SCENE):
    with rasterio.open(name, "w", "GTiff", *image.shape[::-1], 1, crs, transform, "uint8") as file:
        file.write(image, 1)


def test_the_table_has_a_row_for_each_input_and_label(saf):
    save("in/=a;b.png", SCENE), save("in/b.tif", SCENE[:, :50], resolution=(4e4, 2e4), resolutionunit="centimeter")
    save("in/c.png", SCENE, dpi=(96, 96)), Path("in/broken.png").write_bytes(b"no")
    command = "segment", "in", "--names", "ground,=Körner", "--table", "t.csv", "--skip-existing"
    done = saf(*command, "-q")
    assert done.status == 1 and "its own labels" not in done.err
    table, first = rows("t.csv"), Path("t.csv").read_bytes()
    assert (
        list(table[0]) == ["input", "label", "name", "pixels", "share", "area", "unit", "doubt", "expected_accuracy"]
        and first[:3] == b"\xef\xbb\xbf"
    )
    assert [row["input"] for row in table[::2]] == ["in/=a;b.png", "in/b.tif", "in/c.png"]
    bright = int((SCENE[:, :50] > 100).sum())
    assert list(table[3].values())[1:-1] == [
        "2",
        "'=Körner",
        str(bright),
        str(bright / 4000),
        str(bright / 8),
        "µm²",
        "",
    ]
    assert table[4]["unit"] == "px"
    Path("t.csv").unlink()
    assert "3 skipped" in saf(*command).err and Path("t.csv").read_bytes() == first
    assert "add --names or --save-model" in saf("segment", "in", "-c", 2, "--table", "t.csv").err


def test_the_table_replaces_no_other_file(saf):
    save("a.png", SCENE), Path("notes.csv").write_text("mine\n")
    assert saf("segment", "a.png", "--table", "notes.csv").refused(2, "notes.csv", "not a table")
    assert Path("notes.csv").read_text() == "mine\n"


def test_frames_and_volumes(segmented):
    stack = np.stack([SCENE, 240 - SCENE, SCENE])
    flags = "-c", 2, "--table", "t.csv", "--objects-of", "all"
    result = segmented("a.tif", stack, *flags, "--axes", "TYX", photometric="minisblack")
    assert [(row["frame"], int(row["pixels"])) for row in rows("t.csv")[1::2]] == [
        (str(number), int((plane > 100).sum())) for number, plane in enumerate(stack, 1)
    ]
    assert [row["frame"] for row in rows(result.path("objects_table"))] == list("111122223333")
    assert result.read("objects").max() == result["objects"] == 12
    result = segmented(
        "b.tif", np.stack([SCENE] * 3), *flags, "--axes", "ZYX", "--pixel-size", "2,0.5,0.5mm", photometric="minisblack"
    )
    block = rows(result.path("objects_table"))[-1]
    assert (block["area"], block["unit"], block["world_z"]) == ("300", "mm³", "2") and rows("t.csv")[0]["unit"] == "mm³"
    assert float(block["equivalent_diameter"]) == pytest.approx((6 * 300 / math.pi) ** (1 / 3))


def test_objects_have_their_figures(saf):
    save("a.png", SCENE)
    done = saf("segment", "a.png", "-c", 2, "--objects-of", "all", "--min-size", 50, "--pixel-size", "0.5um")
    result = Result("a")
    assert "dropped 1 object below 50" in done.err and (result["objects"], result["objects_dropped"]) == (3, 1)
    _, ring, block = rows(result.path("objects_table"))
    assert float(ring["area"]) == pytest.approx(math.pi * (15**2 - 4**2) / 4, rel=0.02)
    keys = "input", "label", "centroid_y", "centroid_x", "world_x", "world_y", "mean", "touches_border"
    assert [ring[key] for key in keys] == ["a.png", "2", "30", "40", "20", "15", "200", "false"]
    assert (block["area"], block["unit"], block["touches_border"]) == ("50", "µm²", "true")
    assert len(np.unique(result.read("objects_overlay")[(30, 75, 5), (50, 5, 5)], axis=0)) == 3


def test_objects_keep_the_pores_that_regions_merge(segmented):
    image = SCENE.copy()
    image[5:7, 60:95:5] = 200
    result = segmented("a.png", image, "-c", 2, "--regions", "--objects-of", "all")
    assert result["objects"] == 11 and result["regions_merged"] == 11 - result["regions"] >= 7


def test_tiles_give_the_same_objects_and_table(segmented, monkeypatch):
    segmented("a.tif", cells((500, 700))[0], "-c", 4, "--save-model", "m.npz")
    flags = "--model", "m.npz", "--min-size", 30, "--table", "t.csv"

    def written(result):
        return [result.read("objects").tobytes(), result.path("objects_table").read_text(), Path("t.csv").read_text()]

    whole = written(segmented("a.tif", None, *flags))
    monkeypatch.setattr("saf_cli.jobs.results.measurements._MEASURED_PIXELS", 30_000)
    tiled = segmented("a.tif", None, *flags, *TIGHT)
    assert tiled["tiles"] > 1 and written(tiled) == whole


def features(result):
    listed = json.loads(result.path("polygons").read_text())["features"]
    shapes = np.array([shapely.geometry.shape(feature["geometry"]) for feature in listed])
    assert shapely.is_valid(shapes).all() and shapely.coverage_is_valid(shapes)
    assert shapely.is_ccw(shapely.get_exterior_ring(shapes)).all()
    return [feature["properties"] for feature in listed], shapes


@pytest.mark.parametrize("flags", [(), ("--regions",)])
def test_polygons_in_pixels(segmented, flags):
    properties, shapes = features(
        segmented("a.png", SCENE, "--names", 'a,"b ""c"""', "--polygons", *(flags or ["--objects-of", "all"]))
    )
    assert [one["area"] for one in properties] == shapely.area(shapes).tolist() and len(shapes[1].interiors) == 1
    assert (properties[3]["label"], properties[3]["name"], shapes[3].bounds) == (2, 'b "c"', (0, 70, 20, 80))


def test_polygons_of_a_map_are_in_wgs_84(segmented):
    on_map("a.tif", "EPSG:32633", rasterio.Affine(10, 0, 500_000, 0, -10, 800), np.tile(SCENE, 3))
    result = segmented("a.tif", None, "-c", 2, "--polygons")
    properties, shapes = features(result)
    block = next(row for row, one in enumerate(properties) if one["pixels"] == 200)
    assert shapes[block].bounds[:2] == pytest.approx((15, 0), abs=1e-9)  # where the zone's meridian meets the equator
    assert (properties[block]["area"], properties[block]["unit"]) == (20_000, "m²")
    assert [rows(result.path("objects_table"))[block][key] for key in ("world_x", "world_y")] == ["500100", "50"]


def test_degrees_are_not_metres(segmented):
    on_map("a.tif", "EPSG:4326", rasterio.Affine(0.01, 0, 179.5, 0, -0.0125, 61))
    result = segmented("a.tif", None, "-c", 2, "--objects-of", "all", "--polygons", "--table", "t.csv")
    total = 6.123e9  # one degree by one, between 60° and 61°, on the ellipsoid
    assert sum(float(row["area"]) for row in rows("t.csv")) == pytest.approx(total, rel=1e-3)
    assert sum(one["area"] for one in features(result)[0]) == pytest.approx(total, rel=1e-3)


def test_a_volume_has_no_polygons(saf):
    save("a.npy", np.stack([SCENE] * 5))
    assert saf("segment", "a.npy", "--axes", "ZYX", "--polygons").refused(1, "--objects")


def test_the_overlay_tints_each_label_in_its_colour(segmented):
    result = segmented("a.png", SCENE, "-c", 2)
    overlay = result.read("overlay").astype(float)
    for place, code in zip([(5, 90), (75, 5)], result["colours"], strict=True):
        colour = np.array(list(bytes.fromhex(code[1:])))
        assert overlay[place] == pytest.approx(0.7 * SCENE[place] + 0.3 * colour, abs=1.5)
        assert (overlay[len(SCENE) :] == colour).all(axis=-1).any()  # its key in the legend


def test_many_labels_leave_the_picture_visible(segmented):
    image = sample("coffee")
    assert np.abs(segmented("a.png", image).read("overlay")[: len(image)] - image.astype(int)).mean() < 20


def test_a_scene_has_one_set_of_false_colours(segmented):
    bands = cells((40, 60))[0] @ np.random.default_rng(0).uniform(0, 9, (3, 7))
    save("a.npy", bands), save("none.png", np.full((40, 60), 255, np.uint8))
    grounds = []
    for c in (2, 4):
        result = segmented("a.npy", None, "-c", c, "--axes", "YXC", "--objects", "--min-size", 5000)
        grounds.append(result.read("objects_overlay"))
    assert (grounds[0] == grounds[1]).all() and np.ptp(grounds[0]) > 200


def test_a_texture_palette_shows_pieces_of_the_image(segmented):
    image = np.where(X < 50, X % 4 < 2, Y % 4 < 2).astype(np.uint8) * 200
    assert segmented("a.png", image, "-c", 2, "--features", "texture").read("palette")[15:75, 15:75].std() > 80


def test_the_contact_sheet_marks_the_worst_input_and_puts_it_first(saf):
    for name in "abd":
        save(f"in/{name}.png", SCENE)
    save("in/c.png", np.random.default_rng(0).integers(0, 255, SCENE.shape, np.uint8))
    assert "batch.contact-sheet.png" in saf("segment", "in", "-c", 2).err and "batch.contact-sheet.png" in listing()
    sheet = np.array(Image.open("saf-out/batch.contact-sheet.png"))
    alarm = np.argwhere((sheet == (215, 25, 28)).all(axis=-1))
    assert len(alarm) > SIDE and alarm[:, 1].max() < 1.3 * SIDE and alarm[:, 0].min() < SIDE


def test_the_short_help_fits_on_one_screen(saf, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    lines = saf("segment", "-h").out.splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 80
    assert any("--table" in line for line in lines) and not any("--kernel" in line for line in lines)


@pytest.mark.parametrize(
    "command", ["segment", "suggest", "measure", "sweep", "graph", "patches learn", "patches apply"]
)
def test_help_has_groups_and_two_examples(saf, command):
    text = saf(*command.split(), "--help").out
    assert "\nClasses:" in text and "\nRunning:" in text and text.split("Examples:")[1].count(f"saf {command} ") >= 2
    assert ("--kernel" in text) == (command in ("segment", "sweep"))
    assert ("|patches|" in text) == (command == "segment")
