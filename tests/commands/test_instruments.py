import csv
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK

from saf_cli.io.read import open_image
from tests.commands.running import Result, same_partition, save
from tests.io.instrument_files import write_czi, write_lif
from tests.io.samples import FOUR, G, Q

FLAGS = ("--c", 4, "--neigh", 1)
SCENES = {"A1": G, "A2": G[::-1, :50]}


def slide(path="in/slide.lif"):
    Path(path).parent.mkdir(exist_ok=True)
    return write_lif(path, SCENES)


def test_each_scene_is_an_input_that_resumes(saf):
    slide()
    assert saf("segment", "in/slide.lif/A2", *FLAGS).status == 0
    done = saf("segment", "in", "in/slide.lif/A1", *FLAGS, "--skip-existing", "--table", "t.csv")
    assert "1 written, 1 skipped" in done.err
    assert all(same_partition(Result(f"slide-{name}").labels, values) for name, values in SCENES.items())
    with Path("t.csv").open(encoding="utf-8-sig") as table:
        rows = [(row["input"], row["area"]) for row in csv.DictReader(table)]
    assert rows[0] == ("in/slide.lif/A1", "150") and rows[-1][0] == "in/slide.lif/A2"
    write_lif("in/slide.lif", SCENES | {"A3": G})
    assert "3 written, 0 skipped" in saf("segment", "in", *FLAGS, "--skip-existing").err


@pytest.mark.parametrize("folder", ["masks", "in"])
def test_each_scene_has_its_own_mask(saf, folder):
    slide()
    for name, values in SCENES.items():
        save(f"{folder}/slide-{name}_mask.png", values > 100)
    assert saf("segment", "in", "--c", 3, "--mask", folder).status == 0
    for name, values in SCENES.items():
        np.testing.assert_array_equal(Result(f"slide-{name}").labels > 0, values > 100)


def test_strokes_on_one_scene_label_all(saf):
    strokes = np.zeros_like(FOUR)
    strokes[8:12], strokes[28:32] = FOUR[8:12], FOUR[28:32]
    slide(), save("strokes/slide-A1.png", strokes)
    assert saf("segment", "in", "--scribbles", "strokes").status == 0
    assert (Result("slide-A2").labels == FOUR[::-1, :50]).mean() > 0.95


def test_a_mosaic_is_labelled_in_tiles(segmented, in_tiles):
    write_czi("a.czi", [(G, {}), (G, {"M": 1, "X": 60, "Y": 40})], compression=6)
    result = segmented("a.czi", None, *FLAGS)
    assert result["sampled"] and same_partition(result.labels, np.kron(np.eye(2), G))


def test_an_export_keeps_its_name_beside_the_original(saf):
    save("in/a.tif", G), write_czi("in/a.czi", [(G, {})])
    assert saf("segment", "in", *FLAGS).status == 0
    assert (Result("a")["input"], Result("a-czi")["input"]) == ("in/a.tif", "in/a.czi")


def test_datasets_by_a_pattern_and_as_a_mask(saf):
    for name in "ab":
        with h5py.File(f"{name}.h5", "w") as file:
            file["group/raw"], file["keep"] = G, G > 100
    assert saf("segment", "a.h5").refused(1, "group/raw, keep", "a.h5/group/raw")
    assert saf("segment", "*.h5/group/raw", "--c", 3, "--mask", "a.h5/keep").status == 0
    np.testing.assert_array_equal(Result("b-group-raw").labels > 0, G > 100)


def test_labels_of_a_metaimage_lie_where_it_does(saf):
    image = SimpleITK.GetImageFromArray(np.stack([G] * 3))
    image.SetSpacing((0.5, 0.5, 2)), image.SetOrigin((1, 2, 3)), image.SetDirection((0, -1, 0, 1, 0, 0, 0, 0, 1))
    SimpleITK.WriteImage(image, "a.mhd")
    done = saf("segment", ".", *FLAGS)
    assert done.status == 0 and "passed over" not in done.err
    labels = SimpleITK.ReadImage(path := Result("a").path("labels"))
    assert labels.TransformIndexToPhysicalPoint((5, 6, 2)) == pytest.approx((-2, 4.5, 7))
    assert same_partition(np.asarray(nibabel.load(path).dataobj).T[1], G)


def test_a_missing_extra_is_named(saf, without):
    slide(), without("liffile", "lif")
    assert saf("segment", "in").refused(1, "LIF", "pip install '.[microscopy]'")


def test_files_named_after_their_stains_are_channels(saf):
    for well in ("a1", "a2"):
        save(f"in/{well}/{well}_GFP_raw.tif", G), save(f"in/{well}/{well}_DAPI_raw.tif", Q[..., 0])
    assert saf("segment", "in/a1", "--stack").refused(1, "--axes CYX")
    flags = ("--stack", "--axes", "CYX", "-r", "--c", 2, "--neigh", 1, "--channels", "DAPI", "--save-model", "m.npz")
    done = saf("segment", "in", *flags)
    assert done.status == 0 and "warning" not in done.err
    assert same_partition(Result("a2").labels, Q[..., 0])


@pytest.mark.parametrize(
    ("axes", "files", "names", "expected"),
    [
        ("CYX", {"f_ch10": G, "f_ch2": FOUR}, ("ch2", "ch10"), np.dstack([FOUR, G])),
        ("CYX", {"f_1": Q, "f_2": FOUR}, ("ch1 red", "ch1 green", "ch1 blue", "ch2"), np.dstack([Q, FOUR])),
        ("CZYX", {"a": [G] * 5, "b": [FOUR] * 5}, ("a", "b"), [np.dstack([G, FOUR])] * 5),
        # Files that have the axis themselves stay slices.
        ("CYX", {"z1": [G, G + 1], "z2": [G, G + 1]}, (), [np.dstack([G, G + 1])] * 2),
        ("ZYX", {"z1": G, "z2": G + 1}, (), np.stack([G, G + 1])[..., None]),
    ],
)
def test_the_first_axis_may_be_the_folders(tmp_path, axes, files, names, expected):
    paths = [save(tmp_path / f"{name}.tif", np.array(values)) for name, values in files.items()]
    with open_image(tmp_path, axes, slices=paths) as source:
        assert source.channel_names == names
        np.testing.assert_array_equal(source.frames[0].read().values, expected)


def test_channels_of_several_images_or_sizes_are_refused_and_as_depth_are_warned_of(saf):
    save("f/a_ch1.tif", G), save("f/a_ch2.tif", G)
    assert "--axes CYX" in saf("segment", "f", "--stack", *FLAGS).err
    save("f/b_ch1.tif", G[:9])
    assert saf("segment", "f/*_ch1.tif", "--stack", "--axes", "CYX").refused(1, "b_ch1.tif is 9 × 60")
    assert saf("segment", "f", "--stack", "--axes", "CYX").refused(1, "more than channels")


def test_what_cannot_be_read_beside_other_images_is_passed_over(saf, without):
    slide(), save("in/a.tif", G), without("liffile", "lif")
    with h5py.File("in/measurements.h5", "w") as file:
        file["areas"] = [1, 2, 3]
    done = saf("segment", "in", *FLAGS)
    assert done.status == 0 and "passed over 2 files of other formats (1 .h5, 1 .lif)" in done.err
