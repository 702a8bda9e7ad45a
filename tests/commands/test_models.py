"""Shared labels: saved models, and dictionaries of patches."""

from pathlib import Path

import numpy as np
import pytest

from tests.commands.running import TIGHT, Result, cells, listing, sample, save, strict_json
from tests.io.samples import G, Q


@pytest.mark.parametrize("features", ["pixels", "texture", "patches"])
def test_a_saved_model_gives_the_same_labels_again(segmented, features):
    first = segmented("a.png", sample("cat")[:70, :90], "--features", features, "--c", 4, "--save-model", "m.npz")
    labels = first.labels
    second = segmented("a.png", None, "--model", "m.npz", "--c", 4, "--sigma", "auto")
    assert (second.labels == labels).all()
    assert (second["prototypes"], second["options"]) == (first["prototypes"], first["options"])


def test_a_crop_keeps_its_ids(segmented):
    image = sample("coffee")
    whole = segmented("whole.png", image, "--save-model", "m.npz").labels
    crop = segmented("crop.png", image[40:160, 60:220], "--model", "m.npz").labels
    assert (crop == whole[40:160, 60:220])[16:-16, 16:-16].mean() >= 0.99


def test_several_inputs_share_their_labels(saf):
    save("in/a.png", Q[:20]), save("in/b.tif", Q[20:].astype(np.uint16) * 257, photometric="rgb")
    save("in/float.tif", G / 255), Path("in/torn.png").write_text("torn")
    done = saf("segment", "in", "--save-model", "m.npz")
    assert (done.status, len(done.errors)) == (1, 2)
    assert (Result("a")["sizes"], Result("b")["sizes"]) == ([0, 600, 600, 0], [600, 0, 0, 600])
    assert np.allclose(np.array(Result("a")["prototypes"]) * 257, Result("b")["prototypes"])
    assert "2 skipped" in saf("segment", "in", "--save-model", "m.npz", "--skip-existing").err


def test_a_shared_sample_sees_every_input(saf):
    for index in range(4):
        save(f"in/{index}.png", np.full((260, 300), 60 * index, np.uint8))
    assert saf("segment", "in", "--save-model", "m.npz", *TIGHT).status == 0
    assert Result(3)["sampled"]
    assert [np.unique(Result(index).labels).tolist() for index in range(4)] == [[1], [2], [3], [4]]


def test_a_model_refuses_what_contradicts_it(saf):
    saf("segment", save("q.png", Q), "--save-model", "m.npz")
    assert saf("segment", "q.png", "--model", "m.npz", "--neigh", 3).refused(2, "--neigh 3", "--neigh 7")
    assert saf("segment", save("g.npy", Q[..., :2]), "--model", "m.npz").refused(1, "g.npy", "channel")
    assert saf("patches", "apply", "m.npz", "q.png").refused(1, "m.npz", "dictionary")
    with np.load("m.npz") as file:
        arrays = dict(file)
    np.savez("newer.npz", **arrays | {"format_version": 99})
    np.savez("damaged.npz", **arrays | {"ids": arrays["ids"] + 9})
    assert saf("segment", "q.png", "--model", "newer.npz").refused(1, "newer.npz", "upgrade")
    assert saf("segment", "q.png", "--model", "damaged.npz").refused(1, "damaged.npz", "damaged (")


def test_learn_and_apply_patches(saf):
    brick = sample("brick")
    save("a.png", brick[:50, :60]), save("b.png", brick[60:100, :45]), save("c.png", brick[100:160, 100:170])
    done = saf("patches", "learn", "a.png", "b.png", "-o", "d/d.npz", "--c", 6, "--json")
    learned = strict_json(done.out)
    assert listing("d") == ["d.map.png", "d.npz", "d.sheet.png", "d.summary.json"]
    assert [learned["options"][name] for name in ("c", "patch", "s", "neigh")] == [6, 7, 0, 3]
    assert sum(learned["shares"]) == pytest.approx(1)

    assert saf("patches", "apply", "d/d.npz", "c.png").status == 0
    result = Result("c")
    error = result.read("reconstruction") - brick[100:160, 100:170].astype(float)
    assert result["psnr"] == pytest.approx(10 * np.log10(255**2 / np.mean(error**2)))
    assert result["prototypes"] == learned["prototypes"]
    assert result.labels.min() >= 1
    assert ((result.read("difference")[..., 0] == 0) == (error == 0)).all()
    assert saf("patches", "apply", "d/d.npz", save("q.png", Q)).refused(1, "q.png", "channel")
    saf("patches", "apply", "d/d.npz", "c.png", "--neigh", 9, "--skip-existing")
    assert Result("c")["options"]["neigh"] == 9


def test_learning_patches_samples_large_inputs_and_names_bad_ones(saf):
    done = saf("patches", "learn", save("a.png", cells((200, 200))[0]), "absent.png", "-o", "d.npz", "--c", 4, *TIGHT)
    summary = Result("d.summary", ".")
    assert (done.status, len(done.errors), summary["sampled"], summary["inputs"]) == (1, 1, True, ["a.png"])


@pytest.mark.parametrize("foreign", ["d.npz", "d.sheet.png", "d.summary.json"])
def test_learning_patches_overwrites_only_its_own_files(saf, foreign):
    save("q.png", Q)
    Path(foreign).write_text("mine")
    assert saf("patches", "learn", "q.png", "-o", "d.npz").refused(2, foreign)
