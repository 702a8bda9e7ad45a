"""The measures of objects as the command writes them, their sums in --table, --object-table, and --display."""

import math
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile

from tests.commands.running import Result, save
from tests.commands.test_measuring import on_map, rows

Y, X = np.indices((90, 120))
DISCS = sum(np.hypot(Y - y, X - x) < 10 for y, x in [(20, 20), (20, 60), (60, 40), (60, 85), (0, 100)]) > 0
IMAGE = np.where(DISCS, 200, 40).astype(np.uint8)
RELEASED = (
    "input object label name pixels area unit equivalent_diameter length_unit centroid_y centroid_x world_x world_y "
    "world_unit mean_1 mean_2 touches_border"
)
SUMS = ["objects", "count", "density", "density_unit", "d10", "d50", "d90", "length_unit", "dv10", "dv50", "dv90"]


def stains(name, *names):
    planes = np.stack([IMAGE // (index + 1) for index in range(len(names))])
    tifffile.imwrite(
        name, planes, ome=True, photometric="minisblack", metadata={"axes": "CYX", "Channel": {"Name": names}}
    )


def test_new_columns_come_last_under_the_channels_names(segmented):
    stains("a.ome.tif", "DAPI", 'Grün, "2"')
    table = rows(
        segmented("a.ome.tif", None, "-c", 2, "--objects-of", 2, "--pixel-size", "0.5um").path("objects_table")
    )
    disc = table[-1]
    assert list(disc)[:17] == RELEASED.split()
    assert [disc[f'{key}_Grün, "2"'] for key in ("mean", "min", "max", "std")] == ["100", "100", "100", "0"]
    assert float(disc["sum_DAPI"]) == 200 * int(disc["pixels"])
    assert float(disc["perimeter"]) == pytest.approx(10 * math.pi, rel=0.03)


def test_names_that_could_be_confused_give_way_to_numbers(segmented):
    stains("a.ome.tif", "2", "x", "x", "y")
    headings = rows(segmented("a.ome.tif", None, "-c", 2, "--objects").path("objects_table"))[0]
    assert [one for one in headings if one.startswith("sum")] == ["sum_1", "sum_2", "sum_3", "sum_y"]


def test_a_band_without_data_has_empty_cells(segmented):
    np.save("a.npy", np.dstack([IMAGE, np.full(IMAGE.shape, np.nan)]))
    result = segmented("a.npy", None, "-c", 2, "--objects", "--regions")
    disc = rows(result.path("objects_table"))[-1]
    assert [disc[f"{key}_2"] for key in ("mean", "min", "max", "std", "sum")] == [""] * 5 and disc["max_1"] == "200"
    assert rows(result.path("regions_table"))[0]["mean_2"] == ""


def test_the_table_sums_up_each_frame_also_when_skipped(saf):
    save("a.tif", np.stack([IMAGE, np.where(X < 72, IMAGE, 40)]), photometric="minisblack")
    command = "segment", "a.tif", "--axes", "TYX", "--names", "ground,cell", "--objects-of", "cell", "--table", "t.csv"
    assert saf(*command, "--pixel-size", "2um").status == 0
    ground, first, _, second = rows("t.csv")
    assert list(first)[8:] == ["doubt", *SUMS, "expected_accuracy"] and [ground[key] for key in SUMS[:3]] == [""] * 3
    assert [first[key] for key in SUMS[:2]] == ["5", "4.53"] and (second["count"], second["density_unit"]) == (
        "3",
        "1/µm²",
    )
    assert float(second["density"]) == pytest.approx(3 / (4 * IMAGE.size))
    assert float(first["d10"]) == float(first["d90"]) == pytest.approx(40, rel=0.02)  # the half disc does not count
    assert Result("a")["object_statistics"][1]["count"] == [None, 3]
    written = Path("t.csv").read_bytes()
    Path("t.csv").write_bytes(written[:150])
    assert "skipped" in saf(*command, "--pixel-size", "2um", "--skip-existing").err
    assert Path("t.csv").read_bytes() == written


def test_a_mask_cuts_as_the_border_does(segmented):
    save("m.png", ((X < 85) & (X >= 5)).astype(np.uint8) * 255)
    result = segmented("a.png", IMAGE, "-c", 2, "--objects-of", 2, "--mask", "m.png")
    assert [row["touches_border"] for row in rows(result.path("objects_table"))] == ["false"] * 3 + ["true"]
    assert not result.read("overlay")[:90, :5, 3].any()  # outlines leave excluded pixels transparent
    summed = result["object_statistics"][0]
    assert summed["count"][1] == 3.53 and summed["density"][1] == pytest.approx(3.53 / (80 * 90))


def test_a_note_says_when_most_objects_are_cut(segmented):
    result = segmented("a.png", np.tile(IMAGE[:14, 80:], (1, 12)), "-c", 2, "--objects-of", 2)
    assert "most objects of label 2 are cut" in result["notes"][-1]
    assert result["object_statistics"][0]["d50"] == [None, None]


def test_a_note_says_when_most_objects_are_specks(segmented):
    image = np.where((Y // 2 == 40) & (X % 8 > 5), 200, IMAGE)
    assert "most objects of label 2 are specks" in segmented("a.png", image, "-c", 2, "--objects-of", 2)["notes"][-1]
    assert "specks" not in str(segmented("a.png", None, "-c", 2, "--objects-of", 2, "--min-size", 9)["notes"])


def test_the_object_table_joins_inputs_of_all_kinds(saf):
    Path("in").mkdir()
    save("in/=a;1.png", IMAGE), stains("in/b.ome.tif", "DAPI", "GFP"), stains("in/c.ome.tif", "GFP", "DAPI")
    tifffile.imwrite("in/d.tif", np.stack([IMAGE] * 5), imagej=True, metadata={"axes": "ZYX"})
    tifffile.imwrite("in/e.tif", np.stack([IMAGE] * 2), imagej=True, metadata={"axes": "TYX"})
    command = "segment", "in", "--names", "ground,=Zelle ä;", "--objects-of", 2, "--object-table", "all.csv"
    assert "or add --separately" in saf(*command).err
    command += ("--separately",)
    assert saf(*command).status == 0
    table, written = rows("all.csv"), Path("all.csv").read_bytes()
    assert len(table) == 30 and written.startswith(b"\xef\xbb\xbfinput,frame,") and '"\'=Zelle ä;"'.encode() in written
    firsts = table[::5]
    assert [row["mean_GFP"] for row in firsts] == ["", "100", "200", "", "", ""]
    assert [bool(row["surface_area"]) for row in firsts] == [False, False, False, True, False, False]
    assert [row["frame"] for row in firsts] == list("111112") and firsts[0]["input"] == "in/=a;1.png"
    assert rows(Result("d").path("objects_table"))[0].items() <= firsts[3].items()
    Path("all.csv").unlink()
    assert "5 skipped" in saf(*command, "--skip-existing").err and Path("all.csv").read_bytes() == written


def test_the_object_table_replaces_no_other_file(saf):
    save("a.png", IMAGE), Path("notes.csv").write_text("mine\n")
    assert saf("segment", "a.png", "--object-table", "notes.csv").refused(2, "--object-table", "not a table")
    assert saf("segment", "a.png", "--object-table", "t.csv", "--table", "t.csv").refused(2, "is taken")
    assert "is taken" in saf("segment", "a.png", "-c", 2, "--object-table", "saf-out/a.objects.csv").err


def test_objects_on_a_globe_add_up_to_their_label(segmented):
    on_map("a.tif", "EPSG:4326", rasterio.Affine(0.5, 0, 0, 0, -0.5, 80), IMAGE)
    result = segmented("a.tif", None, "-c", 2, "--objects-of", "all")
    ground, _, north, _, south, _ = rows(result.path("objects_table"))
    assert float(ground["area"]) == pytest.approx(result["areas"][0]["area"][0], rel=1e-10)
    assert float(north["aspect_ratio"]) == pytest.approx(1 / math.cos(math.radians(69.75)), rel=0.01)
    assert float(south["major_axis"]) == pytest.approx(10 * 111_200, rel=0.02)


def test_the_pictures_show_outlines_and_sizes(segmented):
    result = segmented("a.png", IMAGE, "-c", 2, "--objects-of", 2)
    white = result.read("overlay")[:90].min(axis=-1) > 220
    assert white[20, 10] and white[20, 29] and not white[20, 11:29].any()
    bars = (result.read("sizes") == list(bytes.fromhex(result["colours"][1][1:]))).all(axis=-1)
    assert bars.any() and not bars[:, :500].any()  # all have one size, which is the axis's end


@pytest.mark.parametrize(("given", "bright"), [("nir,2,1", [1, 0, 0]), ("2,1,4", [0, 0, 1]), ("NIR", [1, 1, 1])])
def test_display_picks_the_channels_of_pictures(segmented, given, bright):
    planes = np.stack([240 - IMAGE] * 3 + [IMAGE])
    names = {"axes": "CYX", "Channel": {"Name": ["b", "g", "r", "nir"]}}
    tifffile.imwrite("a.ome.tif", planes, ome=True, photometric="minisblack", metadata=names)
    result = segmented("a.ome.tif", None, "-c", 2, "--display", given)
    assert (result.read("overlay")[20, 20] > 128).tolist() == bright


def test_display_refuses_what_is_no_channel(saf):
    save("a.png", IMAGE)
    assert saf("segment", "a.png", "--display", "2").refused(1, "no channel 2", "--display")
    assert saf("segment", "a.png", "--display", "1,2,3,4").refused(2, "up to three")
