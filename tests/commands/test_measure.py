"""`saf measure`, and what it shares with `segment`: --pattern, scale bars, rectangles and groups."""

import csv
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import tifffile
from PIL import Image
from scipy import stats

import saf_cli
from tests.commands.running import SAMPLES, Result, listing, save

Y, X = np.indices((100, 100))
# 25 discs, numbered row by row.
IDS = ((np.hypot(Y % 20 - 10, X % 20 - 10) < 6) * (Y // 20 * 5 + X // 20 + 1)).astype(np.uint16)
IMAGE = (40 + 150 * (IDS > 0) + np.random.default_rng(0).integers(0, 6, IDS.shape)).astype(np.uint8)


def table(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def column(path, heading, kind=float):
    return [kind(row[heading]) for row in table(path)]


@pytest.fixture
def run(saf):
    def call(line):
        done = saf(*shlex.split(line))
        assert done.status == 0, done.err
        return done

    return call


def test_instances_stay_apart_and_whole(run):
    ids = IDS * 3
    ids[8:13, 10:30], ids[0, 0] = np.where(np.arange(10, 30) < 20, 3, 6), 75  # two touch, and one has a far part
    save("a_cp_masks.tif", ids), save("a.tif", IMAGE)
    run("measure a_cp_masks.tif --image a.tif --instances --pixel-size 40um/80px --object-table o.csv --table t.csv")
    assert column("o.csv", "instance") == list(range(3, 76, 3)) and set(column("o.csv", "input", str)) == {"a.tif"}
    assert column("o.csv", "area") == [(ids == id_).sum() / 4 for id_ in range(3, 76, 3)]
    assert column("o.csv", "mean") == pytest.approx([IMAGE[ids == id_].mean() for id_ in range(3, 76, 3)])
    assert column("t.csv", "share") == pytest.approx([(ids == 0).mean(), (ids > 0).mean()])


def test_labels_without_an_image_have_no_brightness(run):
    save("a.png", np.dstack([IDS > 0, IDS > 5, IDS < 0]).astype(np.uint8) * 255)
    run("measure a.png --object-table o.csv --export rois,masks")
    assert column("o.csv", "name", str) == ["#ff0000"] * 5 + ["#ffff00"] * 20 and "mean" not in table("o.csv")[0]


def test_a_folder_pairs_by_name_and_a_blank_mask_counts_as_none(saf):
    for name, mask in (("a", IDS > 0), ("b", IDS < 0), ("c", IDS > 0)):
        save(f"in/{name}_mask.png", mask.astype(np.uint8) * 255)
    save("in/a.tif", IMAGE), save("in/b.tif", IMAGE)
    done = saf("measure", "in", "--image", "in", "--table", "t.csv")
    assert done.status == 1 and len(done.errors) == 1 and "c_mask.png: no image" in done.errors[0]
    assert [row["count"] for row in table("t.csv") if row["label"] == "255"] == ["25", "0"]


def test_saf_s_results_give_the_same_tables_and_stay_as_they_are(run):
    save("a.tif", np.stack([IMAGE, IMAGE[::-1]]), photometric="minisblack")
    run("segment a.tif -c 2 --axes TYX --mask 0,0,75,100 --pixel-size 2um --min-size 9 --object-table o.csv")
    before = {name: Path("saf-out", name).read_bytes() for name in listing()}
    for _ in range(2):
        run("measure saf-out --object-table again.csv")
    assert [{key: row[key] for key in table("o.csv")[0]} for row in table("again.csv")] == table("o.csv")
    assert len(table("o.csv")) == 40 and Result("a")["excluded"] == 5000
    assert before == {name: Path("saf-out", name).read_bytes() for name in listing() if ".measured." not in name}


@pytest.mark.parametrize(("kind", "paint"), [("labels", 1), ("objects", 0)])
def test_corrections_are_measured(run, kind, paint):
    save("a.png", IMAGE)
    run("segment a.png --names ground,cell --objects-of cell")
    corrected = Result("a").read(kind)
    corrected[:20] = paint
    save(Result("a").path(kind), corrected)
    assert f"{kind} were corrected" in run("measure saf-out --object-table o.csv").err
    assert column("o.csv", "name", str) == ["cell"] * 20


def test_tiles_and_python_give_the_same(run, request, monkeypatch):
    spots = (IDS > 0) & (IDS != 7)
    save("a.tif", IMAGE), save("m.tif", spots.astype(np.uint8)), save("p.tif", (X // 40).astype(np.uint8))
    flags = "m.tif --image a.tif --within p.tif --grow 3 --skeleton --keep centroid_y>20"
    run(f"measure {flags} --object-table whole.csv --table whole-labels.csv")
    own = saf_cli.measure_objects(spots, IMAGE, within=X // 40, grow=3, skeleton=True, keep="centroid_y>20")
    for heading in ("parent", "net_ring_mean", "length", "cell_area"):
        assert column("whole.csv", heading) == pytest.approx(own.table[heading])
    assert np.array_equal(own.cells, Result("m.measured").read("cells")) and own.parents["count"].tolist() == [8, 4]
    request.getfixturevalue("in_tiles")
    monkeypatch.setattr("saf_cli.jobs.results.measurements._MEASURED_PIXELS", 700)
    monkeypatch.setattr("saf_cli.measure.relations._TILE_SIDE", {2: 32})
    run(f"measure {flags} --object-table tiled.csv --table tiled-labels.csv")
    assert Result("m.measured")["tiled"] and table("tiled-labels.csv") == table("whole-labels.csv")
    for heading in ("parent", "net_ring_mean", "length", "cell_area", "perimeter"):
        assert column("tiled.csv", heading) == pytest.approx(column("whole.csv", heading))


def test_named_regions_get_their_objects_and_a_row_even_if_empty(run):
    def zone(name, left, right):
        ring = [[left, 0], [right, 0], [right, 100], [left, 100], [left, 0]]
        properties = {"objectType": "annotation", "classification": {"name": name}}
        return {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}, "properties": properties}

    zones = [zone("Tumor", 0, 40), zone("Stroma", 60, 97), zone("=Empty", 97, 100)]
    Path("zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": zones}))
    save("a.tif", IDS)
    run("measure a.tif --instances --within zones.geojson --object-table o.xlsx")
    assert column("saf-out/a.measured.objects.csv", "within", str) == ["Tumor", "Tumor", "", "Stroma", "Stroma"] * 5
    headings, *rows = openpyxl.load_workbook("o.within.xlsx").active.values
    parents = dict(zip(headings, zip(*rows, strict=True), strict=True))
    assert (parents["within"], parents["count"]) == (("Tumor", "Stroma", "=Empty"), (10, 10, 0))
    assert parents["density"] == pytest.approx((10 / 4000, 10 / 3700, 0))
    assert parents["share_1"][0] == pytest.approx((IDS[:, :40] > 0).mean())


def test_cells_grow_over_a_class_and_are_measured_less_their_background(run):
    labels = np.zeros((40, 80), np.uint8)
    labels[10:30, 10:50], labels[18:22, 18:22], labels[18:22, 38:42], labels[10:30, 60:70] = 1, 2, 2, 1
    save("l.png", labels), save("a.tif", np.array([[10, 5], [30, 50], [100, 7]], np.uint8)[labels])
    flags = "l.png --image a.tif --axes YXC --names ground,cytoplasm,nucleus --objects-of nucleus --object-table o.csv"
    run(f"measure {flags} --grow cytoplasm")
    for heading, value in {"cell_area": 400, "ring_mean_2": 50, "net_ring_mean_1": 20, "net_mean_1": 90}.items():
        assert column("o.csv", heading) == [value] * 2
    run(f"measure {flags} --grow 500nm --pixel-size 0.5um")
    assert column("o.csv", "ring_area") == [16 / 4] * 2


def test_keep_filters_rows_counts_and_exports(run):
    save("a.tif", IDS)
    run("measure a.tif --instances --keep 'instance<=10, touches_border=false' --keep centroid_x>20 --table t.csv")
    assert column("saf-out/a.measured.objects.csv", "instance") == [2, 3, 4, 5, 7, 8, 9, 10]
    assert table("t.csv")[1]["count"] == "8" and Result("a.measured").read("objects").max() == 8


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--keep size>3", 1, "choose from object, label"),
        ("--keep print(1)", 2, "conditions such as"),
        ("--keep area>1+1", 1, "a number"),
        ("--grow 3um", 1, "size of a pixel"),
        ("--grow cytoplasm", 1, "no label"),
        ("--image small.png", 1, "same size"),
        ("--within nowhere", 1, "no such file"),
        ("--mask 0,0,5", 2, "left,top,width,height"),
        ("--pixel-size 5nm/0px", 2, "no length"),
        ("--pattern {a}{a}.tif", 2, "each field once"),
        ("--pattern x{a}.tif", 1, "matches no image"),
    ],
)
def test_bad_input_gets_one_line(saf, flags, status, words):
    save("a.tif", IDS), save("small.png", IMAGE[:50])
    assert saf("measure", "a.tif", "--instances", *flags.split()).refused(status, words)


def test_a_pattern_joins_channels_and_makes_columns(saf, run):
    for well, site, channel in np.ndindex(2, 2, 2):
        save(f"p/exp_A0{well + 1}_s{site + 1}_w{channel + 1}.tif", IMAGE // (channel + 1))
    save("p/thumbnail.tif", IMAGE), save("p/exp_A03_s1_w2.tif", IMAGE)
    pattern = "exp_{well}_s{site}_w{channel}.tif"
    done = saf("segment", "p", "--pattern", pattern, "--names", "a,b", "--object-table", "o.csv", "--table", "t.csv")
    assert "thumbnail.tif" in done.err and len(done.errors) == 1 and "A03" in done.errors[0]
    assert Result("exp_A02_s1")["channels"] == 2
    assert [(row["well"], row["site"]) for row in table("t.csv")[::2]] == [(w, s) for w in ("A01", "A02") for s in "12"]
    run("measure saf-out --object-table again.csv")
    for heading in ("well", "site", "mean_1", "mean_2"):
        assert column("again.csv", heading, str) == column("o.csv", heading, str)


def test_a_pattern_joins_slices_and_times(saf, run):
    for t, z in np.ndindex(2, 11):
        save(f"in/t{t}/a_z{z}.tif", np.roll(IMAGE[:40, :40], t + z, axis=1))
    save("m.tif", np.ones((2, 11, 40, 40), np.uint8), imagej=True, metadata={"axes": "TZYX"})
    run("measure m.tif --image in --pattern t{t}/{sample}_z{z}.tif --mask 8,8,1,1 --instances --object-table o.csv")
    assert column("o.csv", "sum") == [sum(int(IMAGE[8, (8 - t - z) % 40]) for z in range(11)) for t in range(2)]
    Path("in/t1/a_z4.tif").unlink()
    assert saf("segment", "in", "--pattern", "t{t}/{sample}_z{z}.tif").refused(1, "missing")


def test_groups_take_the_image_as_their_unit(run):
    counts = {"few": [1, 2, 6], "many": [20, 25]}
    for group, own in counts.items():
        for count in own:
            save(f"in/{group}/{count}.tif", IDS * (count >= IDS))
    run("measure in -r --instances --table t.csv")
    rows = [row for row in table("t.groups.csv") if row["measure"] == "count"]
    assert [row["group"] for row in rows] == list(counts)
    for row, own in zip(rows, counts.values(), strict=True):
        expected = len(own), np.mean(own), np.std(own, ddof=1), *stats.ttest_1samp(own, 0).confidence_interval()
        assert [float(row[key]) for key in ("images", "mean", "sd", "ci95_low", "ci95_high")] == pytest.approx(expected)
    assert Image.open("t.groups.png").width > 500
    run("measure in/few/1.tif --instances --table t.csv")
    assert not list(Path().glob("t.groups.*"))


def test_a_volume_is_measured_in_real_units(run):
    tube = np.zeros((12, 21, 80), np.uint8)
    z, y = np.indices(tube.shape[:2])
    tube[np.hypot(2 * (z - 6), y - 10) < 4.5, 10:70] = 1
    tifffile.imwrite("v.tif", tube, photometric="minisblack")
    run("measure v.tif --pixel-size 1,0.5,0.5um --skeleton --grow 1um --object-table o.csv")
    (row,) = table("o.csv")
    assert float(row["length"]) == pytest.approx(30, rel=0.03)
    assert np.pi / 4 * float(row["width"]) ** 2 == pytest.approx(0.5 * tube[..., 40].sum(), rel=0.03)


def test_the_recipes_end_in_the_true_numbers(run):
    shutil.copytree(SAMPLES, "sample_images")
    page = (SAMPLES.parent / "docs" / "measure.md").read_text(encoding="utf-8").partition("## Recipes")[2]
    for line in re.findall(r"^saf (.*)", page.replace("\\\n", ""), re.MULTILINE):
        assert "warning" not in run(line).err
    means = {row["group"]: float(row["mean"]) for row in table("foci.groups.csv") if row["measure"] == "per_parent"}
    assert means == {"control": 1, "treated": 5}
    assert sorted(column("foci.within.csv", "count")[:4]) == [0, 1, 1, 2]
    particles = table("powder.csv")[1]
    assert float(particles["count"]) == 80 and float(particles["d50"]) == pytest.approx(10, rel=0.03)
    assert float(table("cracks.csv")[0]["length"]) == pytest.approx(45.1, rel=0.03)
    assert column("each-crack.csv", "width") == pytest.approx([0.4, 0.4], abs=0.05)


@pytest.mark.parametrize("flags", [(), ("--instances",), ("--image", "image.png")])
def test_an_error_names_the_labels_once(saf, flags):
    save("floats.tif", IMAGE / np.float32(7)), save("image.png", IMAGE)
    done = saf("measure", "floats.tif", *flags)
    assert done.refused(1, "fractions") and done.err.count("floats.tif") == 1
