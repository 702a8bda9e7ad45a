"""The default's choices through the commands: in summaries, models, frames and tiles."""

import numpy as np
import pytest

import saf_cli
from benchmarks.spoiling import dust
from saf_cli.jobs.request import Request
from saf_cli.models.pixels.contracts import Cost
from tests.commands.running import TIGHT, Result, same_partition, sample, save, strict_json
from tests.pictures import QUADRANTS, agreement, blobs, noisy, vignette

TRUTH = blobs(0.2, 3)


def phases(pores=2, gain=1.0, seed=0):
    """Dark pores in two halves of different grey."""
    truth = 1 + (np.indices((128, 128))[1] >= 64)
    truth[blobs(pores / 100, 2) > 0] = 0
    return noisy(gain * np.array([30, 130, 190])[truth], 8 * gain, seed)


def test_the_summary_records_the_choice_and_the_fit(segmented):
    result = segmented("a.png", noisy(np.array([200, 150])[TRUTH] * vignette(TRUTH.shape), 4), "--c", 2)
    assert result["choice"]["flattened"] and result["options"]["space"] == result["choice"]["space"] != "auto"
    assert 0.8 < result["fit"] < 1 and not result["poor_fit"]


def test_fading_frames_are_matched_by_flatten_on(segmented):
    frames = np.stack([noisy(np.array([30, 220])[TRUTH] * gain, 2, 1) for gain in (1, 0.6, 0.35, 0.2)])
    save("t.tif", frames, photometric="minisblack", metadata={"axes": "TYX"})
    labels = segmented("t.tif", None, "--c", 2, "--flatten", "on", "--adapt", "off").labels
    assert (
        (labels == TRUTH + 1).mean()
        > 0.999
        > (segmented("t.tif", None, "--c", 2, "--adapt", "off").labels == TRUTH + 1).mean()
    )


def test_a_darker_image_keeps_its_shares_or_under_fixed_classes_gets_a_warning(saf):
    for index, gain in enumerate((1, 0.72, 1, 1)):
        save(f"in/{index}.png", phases(gain=gain, seed=index))
    done = saf("segment", "in", "--c", 3, "--save-model", "m.npz", "--adapt", "off", "--quiet")
    assert done.status == 0 and done.err.count("warning") == 1 and "1.png: it seems to have another" in done.err
    assert Result(1)["poor_fit"] and Result(1)["fit"] < Result(0)["fit"]
    assert not saf("segment", "in", "--c", 3, "--save-model", "m.npz", "--quiet").err
    assert np.abs(np.subtract(Result(1)["sizes"], Result(0)["sizes"])).max() < 20


@pytest.mark.parametrize("flags", [["--c", 9], ["--features", "patches"], ["--preset", "paper", "--step", "auto"]])
def test_a_12_bit_image_gets_a_warning_and_a_like_one_none(saf, flags):
    saf("segment", save("a.png", phases()), "--c", 3, "--save-model", "m.npz", *flags)
    save("deep.tif", phases().astype(np.uint16) * 16), save("like.png", phases(pores=8, seed=1))
    (line,) = saf("segment", "deep.tif", "like.png", "--model", "m.npz", "--quiet").err.splitlines()
    assert "deep.tif" in line and "much worse" in line


def test_python_warns_too_but_not_of_an_empty_field():
    model = saf_cli.fit(phases(), c=3)
    with pytest.warns(UserWarning, match="another exposure"):
        model.predict(phases(gain=0.6), adapt="off")
    with np.errstate(all="raise"), np.testing.assert_no_warnings():
        model.predict(noisy(np.full((50, 50), 130), 8))


@pytest.mark.parametrize(("shape", "limit"), [((900, 1000), "250MB"), ((90, 100, 110), "290MB")])
def test_tiles_share_their_image_s_light(segmented, shape, limit):
    truth = blobs(0.25, 3, shape)
    image, mask = noisy(np.array([200, 150])[truth] * vignette(shape), 5), np.indices(shape)[-1] > 9
    flags = ("--mask", save("mask.tif", mask.astype(np.uint8), photometric="minisblack"))
    tiled = segmented("a.tif", image, *flags, "--c", 2, "--save-model", "m.npz", "--max-memory", limit)
    labels = tiled.labels
    assert tiled["tiles"] > 1 and tiled["choice"]["flattened"] and agreement(labels[mask], truth[mask]) > 0.99
    whole = segmented("a.tif", None, *flags, "--model", "m.npz")
    assert whole["tiles"] == 1 and (whole.labels == labels).mean() > 0.9999
    assert whole["fit"] == pytest.approx(tiled["fit"], abs=0.02)


@pytest.mark.parametrize("c", [2, 16])
def test_thin_lines_and_small_spots_survive_in_tiles_on_any_number_of_threads(segmented, c):
    marks = np.zeros((1000, 1100), bool)
    marks[100:900, 300] = marks[500, 400:1000] = marks[np.arange(600, 900), np.arange(500, 800)] = True
    marks[50:52, 700:702] = marks[950:953, 90:93] = True
    one = segmented("a.png", noisy(200 - 120 * marks, 5), "--c", c, *TIGHT, "--threads", 1)
    labels, dark = one.labels, one.read("reconstruction") < 140
    assert one["tiles"] > 1 and dark[marks].mean() > 0.995 and not dark[~marks].any() and dark[50:52, 700:702].all()
    np.testing.assert_array_equal(segmented("a.png", None, "--c", c, *TIGHT, "--threads", 3).labels, labels)


@pytest.mark.parametrize(
    "options",
    [
        {"ome": True, "metadata": {"axes": "CYX", "Channel": {"Name": ["GFP", "DAPI"]}}},
        {"imagej": True, "metadata": {"axes": "CYX", "Labels": ["GFP", "DAPI"]}},
        {
            "planarconfig": "separate",
            "extratags": [(42112, "s", 0, '<M><Item sample="1" role="description">DAPI</Item></M>', True)],
        },
    ],
)
def test_channels_are_picked_by_name(saf, segmented, options):
    image = noisy(50 + 100 * np.stack([QUADRANTS // 2, QUADRANTS % 2]), 4)
    result = segmented("a.tif", image, "--c", 2, "--channels", "dapi", "--save-model", "m.npz", **options)
    assert result["options"]["channels"] == [2] and same_partition(result.labels, QUADRANTS % 2)
    assert same_partition(segmented("a.tif", None, "--model", "m.npz", "--channels", 2).labels, QUADRANTS % 2)
    assert saf("segment", "a.tif", "--model", "m.npz", "--channels", 1).refused(2, "--channels 2")
    assert saf("segment", "a.tif", "--channels", "Cy5").refused(1, "'Cy5'", "DAPI")


def test_a_sweep_takes_lists_of_c_and_space(saf):
    image = sample("coffee")[::4, ::4]
    summary = strict_json(saf("sweep", save("a.png", image), "--c", "2,3", "--space", "raw,chroma", "--json").out)
    assert [(run["space"], run["c"]) for run in summary["runs"]] == [
        ("raw", 2),
        ("raw", 3),
        ("chroma", 2),
        ("chroma", 3),
    ]
    assert summary["runs"][3]["sizes"] == saf_cli.segment(image, c=3, space="chroma").sizes.tolist()
    assert (summary["options"]["c"], summary["options"]["s"]) == ([2, 3], [1])
    assert saf("sweep", "a.png", "--space", "raw,hsv").refused(2, "--space")


def test_a_long_run_says_so_before_it_starts(saf, monkeypatch):
    assert "will take" not in saf("segment", save("a.png", phases())).err
    monkeypatch.setattr(Request, "cost", lambda *_: Cost(bytes=100, seconds=1.0))
    assert saf("segment", "a.png", "--threads", 1).err.startswith("This run will take about 5 h")


def test_a_batch_says_once_that_its_method_is_slow(saf):
    command = ["segment", save("a.png", phases()), save("b.png", phases()), "--sigma", 1, "--c", 3, "--skip-existing"]
    assert saf(*command).err.count("--sigma 1 brings in the paper's flow") == 1
    assert "brings in" not in saf(*command).err  # nothing is left to do


def test_the_bar_names_the_file_and_the_stage(saf, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    shown = saf("segment", save("big.png", np.tile(phases(), (9, 9))), *TIGHT).err
    assert all(f"big.png: {stage}" in shown for stage in ("learning", "labelling", "writing"))


@pytest.mark.parametrize("space", ["raw", "log", "chroma"])
def test_nonlocal_weights_settle_and_replay_in_any_space(tmp_path, space):
    image = sample("coffee")[::3, ::3]
    options = {"c": 3, "weights": "nonlocal", "space": space, "max_steps": 200}
    result = saf_cli.segment(image, **options)
    assert result.stop == "converged"
    saf_cli.fit([image], **options).save(tmp_path / "m.npz")
    assert agreement(saf_cli.load(tmp_path / "m.npz").predict(image).labels, result.labels) > 0.999


def test_dust_is_counted_alike_in_tiles_and_gets_no_note(segmented, request):
    image = dust(noisy(np.array([110, 135])[blobs(0.45, 6)], 6)[..., None])[0][..., 0]
    whole = segmented("a.png", image, "--c", 2, "--save-model", "m.npz", "--confidence")
    labels, sure, far = whole.labels, whole.read("confidence"), image < 40
    assert whole["outliers"] == pytest.approx(far.mean()) and not whole["notes"] and not whole["doubt"]
    assert (labels[far] == 1).all() and (sure[far] == 1).all()
    request.getfixturevalue("in_tiles")
    tiled = segmented("a.png", None, "--model", "m.npz")
    assert tiled["tiles"] > 1 and tiled["outliers"] == whole["outliers"] and np.mean(tiled.labels == labels) > 0.999


def test_c_auto_says_what_it_chose_for_an_image_and_for_a_folder(saf, segmented):
    result = segmented("in/a.png", phases(10), "--c", "auto")
    assert result["options"]["c"] == 3 and result["notes"] == [
        f"chose --c 3; the runner-up is --c {result['runner_up']}"
    ]
    save("in/b.png", phases(10, seed=1))
    done = saf("segment", "in", "--c", "auto", "--save-model", "m.npz")
    assert done.status == 0 and "chose --c 3" in done.err and saf_cli.load("m.npz").options.c == 3
    assert saf("segment", "in", "--c", "auto", "--model", "m.npz").status == 0
    assert saf("segment", "in", "--c", "many").status == saf("graph", "in/a.png", "--c", "auto").status == 2
