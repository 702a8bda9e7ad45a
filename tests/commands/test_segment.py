"""One input: its outputs, its summary, and the flags that shape them."""

import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import saf_cli
from saf_cli.cli.flags import size
from tests.commands.running import Result, cells, listing, same_partition, sample, save, strict_json
from tests.io.samples import G, Q, quadrants

# The quadrants are red, green, blue and yellow, and blue is the darkest.
Q_LABELS = quadrants(2, 3, 1, 4)


def test_outputs_and_summary(saf):
    done = saf("segment", save("q.png", Q), "--json")
    result = Result("q")
    assert done.status == 0
    assert strict_json(done.out) == result.summary
    assert listing() == ["q.json", "q.labels.png", "q.overlay.png", "q.palette.png", "q.reconstruction.png"]
    assert sorted(result["outputs"].values()) == listing()[1:]
    assert (result.labels == Q_LABELS).all()
    assert (result.read("reconstruction") == Q).all()
    assert (result["input"], result["shape"], result["clusters"], result["sizes"]) == ("q.png", [40, 60], 4, [600] * 4)
    assert result["prototypes"] == [[0, 0, 255], [255, 0, 0], [0, 255, 0], [255, 255, 0]]
    assert (result["stop"], result["sampled"], result["tiled"]) == ("converged", False, False)
    assert (result["scaling"], result["version"]) == ({"offset": 0, "scale": 255}, saf_cli.__version__)
    assert (result["method"], result["options"]["sigma"]) == ("planar", "auto")
    with Image.open(result.path("labels")) as labels:
        assert labels.mode == "P"
        assert len(labels.convert("RGB").getcolors()) == 4


def test_command_and_function_agree_on_any_number_of_threads(segmented):
    image = sample("cat")[:120, :160]
    expected = saf_cli.segment(image, c=5).labels
    for threads in (1, 2):
        assert (segmented("cat.png", image, "--c", 5, "--threads", threads).labels == expected).all()


def test_a_flag_wins_over_the_preset(segmented):
    options = segmented("q.png", Q, "--preset", "paper", "--step", "0.5")["options"]
    assert (options["step"], options["weights"], options["sigma"]) == (0.5, "uniform", pytest.approx(0.1**0.5))


def test_quiet_prints_nothing_but_the_step_limit(saf):
    save("a.png", cells((30, 40))[0])
    assert saf("segment", "a.png", "--quiet").err == ""
    done = saf("segment", "a.png", "--quiet", "--max-steps", 1)
    assert (done.status, Result("a")["stop"]) == (0, "max_steps")
    assert "--max-steps" in done.err


def test_quadratic_cost_is_announced(saf):
    assert "quadratic" in saf("segment", save("q.png", Q[::2, ::2]), "--sketch-power", 2).err


def test_a_terminal_gets_a_bar(saf, monkeypatch):
    save("q.png", Q)
    assert "%|" not in saf("segment", "q.png").err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert "%|" in saf("segment", "q.png").err


def test_regions_and_their_table(segmented):
    result = segmented("q.png", quadrants(0, 200, 200, 0), "--regions")
    regions = result.read("regions")
    assert regions.dtype == np.uint16
    assert same_partition(regions, Q_LABELS)
    rows = list(csv.DictReader(result.path("regions_table").read_text().splitlines()))
    assert len(rows) == result["regions"] == 4
    row = rows[regions[0, -1] - 1]
    assert row == {"region": row["region"], "label": "2", "area": "600"} | {
        "centroid_y": "9.5",
        "centroid_x": "44.5",
        "mean": "200",
    }


def test_regions_of_several_frames_have_distinct_ids(segmented):
    result = segmented("t.tif", np.stack([G, G]), "--regions", metadata={"axes": "TYX"})
    rows = list(csv.DictReader(result.path("regions_table").read_text().splitlines()))
    assert [(row["region"], row["frame"]) for row in rows] == [(str(i + 1), str(i // 4 + 1)) for i in range(8)]
    assert result.read("regions")[1].min() == 5


def test_many_objects_get_a_wider_type(segmented):
    board = (np.indices((200, 200)).sum(axis=0) % 2 * 255).astype(np.uint8)
    flags = "--c", 2, "--objects", "--axes", "TYX"
    ids = segmented("a.tif", np.stack([board] * 2), *flags, photometric="minisblack").read("objects")
    assert ids.dtype == np.uint32 and (ids.ravel() == np.arange(1, 80_001)).all()


def test_trace(segmented):
    result = segmented("a.png", cells((30, 40))[0], "--trace")
    assert len(result.path("trace").read_text().splitlines()) == result["steps"] + 2
    assert result.read("trace_plot").ndim == 3


@pytest.mark.parametrize(
    ("name", "image", "white"),
    [("q.png", Q, 255), ("q.tif", Q.astype(np.uint16) * 257, 65535), ("q.npy", Q / 255, 1), ("q.npy", Q / 1, 255)],
)
def test_hex_palette_takes_the_depth_of_the_image(segmented, name, image, white):
    Path("p.txt").write_text("#f00\n#0f0\n#00f\n#ff0\n#fff\n")
    result = segmented(name, image, "--palette", "p.txt")
    assert (result.labels == Q_LABELS).all()
    assert (result["sizes"], result["prototypes"][-1]) == ([600, 600, 600, 600, 0], [white] * 3)


def test_palette_on_a_grey_image(saf, segmented):
    Path("greys.txt").write_text("#000\n#fff\n")
    Path("colours.txt").write_text("#f00\n#fff\n")
    assert segmented("g.png", quadrants(10, 20, 240, 250), "--palette", "greys.txt")["prototypes"] == [[0], [255]]
    assert saf("segment", "g.png", "--palette", "colours.txt").refused(1, "g.png", "greys")


def test_palette_from_an_earlier_summary_which_stays(segmented):
    first = segmented("q.png", Q)
    second = segmented("q.png", None, "--palette", "saf-out/q.json")
    assert second["prototypes"] == first["prototypes"]
    assert Result("q").summary == first.summary != second.summary


@pytest.mark.parametrize(
    ("flags", "status", "word"),
    [
        ("--neigh 4", 2, "odd"),
        ("--s 1.5", 2, "--s"),
        ("--s nan", 2, "--s"),
        ("--c many", 2, "--c"),
        ("--sigma wide", 2, "auto"),
        ("--weights none", 2, "adaptive"),
        ("--nothing", 2, "--help"),
        ("--threads 0", 2, "--threads"),
        ("--axes QX", 2, "--axes"),
        ("--max-memory lots", 2, "800MB"),
        ("--max-memory 5MB", 2, "at least"),
        ("--features patches --kernel keops", 2, "nystrom"),
        ("--save-model m.npz --sketch-power 2", 2, "--save-model"),
        ("--save-model q.png", 2, "exists"),
        ("--model m.npz --trace", 2, "--trace"),
        ("--model m.npz", 1, "m.npz"),
        ("--model q.png", 1, "not a saf model"),
        ("--palette none.txt", 1, "none.txt"),
        ("--mask none.png", 1, "none.png"),
        ("--frame 2", 1, "no frame 2"),
        ("-o q.png", 1, "cannot write"),
    ],
)
def test_refusals_come_in_one_line_before_any_work(saf, flags, status, word):
    assert saf("segment", save("q.png", Q), *flags.split()).refused(status, word)
    assert listing(".") == ["q.png"]


@pytest.mark.parametrize(("error", "word"), [(MemoryError(), "--max-memory"), (KeyError("a\nb"), "bug")])
def test_unexpected_errors_take_one_line(saf, monkeypatch, error, word):
    def fail(*arguments):
        raise error

    monkeypatch.setattr("saf_cli.models.fit.fit_segmenter", fail)
    done = saf("segment", save("q.png", Q))
    assert (done.status, done.err.splitlines(), listing()) == (1, done.errors, [])
    assert "q.png" in done.err
    assert word in done.err


def test_sizes():
    texts = ["1.5GB", "800m", "2 GiB", "3e8", "500000kB"]
    assert list(map(size, texts)) == [1_500_000_000, 800_000_000, 2**31, 300_000_000, 500_000_000]
