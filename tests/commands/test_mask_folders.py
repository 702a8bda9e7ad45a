"""--mask FOLDER."""

from pathlib import Path

import numpy as np
import pytest

from tests.commands.running import Result, save
from tests.io.samples import Q

KEEP = {"a": np.indices(Q.shape[:2])[1] < 40, "b": np.indices(Q.shape[:2])[0] > 8}


def write(pattern):
    for name, keep in KEEP.items():
        save(f"in/{name}.png", Q), save(pattern.format(name), keep.astype(np.uint8))


@pytest.mark.parametrize(
    ("pattern", "arguments"),
    [
        ("masks/{}.tif", ["in"]),
        ("masks/{}.zarr", ["in", "--save-model", "m.npz"]),
        ("masks/{}.png", ["in/a.png", "in/b.png", "masks/a.png", "masks/b.png"]),
        ("in/{}_mask.png", ["in"]),
        ("in/{}_roi.png", ["in/*.png"]),
        ("in/masks/{}.png", ["in", "-r"]),
    ],
)
def test_each_image_lies_within_its_own_mask(saf, pattern, arguments):
    write(pattern)
    done = saf("segment", *arguments, "--mask", Path(pattern).parent, "--json")
    assert (done.status, len(done.out.splitlines())) == (0, 2), done.err
    for name, keep in KEEP.items():
        assert ((Result(name).labels > 0) == keep).all() and Result(name)["mask"].endswith(pattern.format(name))


def test_resuming_follows_the_own_mask_and_a_missing_one_is_an_error(saf):
    write("masks/{}.png")
    command = "segment", "in", "--mask", "masks", "--skip-existing"
    saf(*command), save("masks/b.png", KEEP["a"].astype(np.uint8))
    assert "1 skipped" in saf(*command).err and ((Result("b").labels > 0) == KEEP["a"]).all()
    Path("masks/b.png").unlink()
    done = saf(*command)
    assert done.status == 1 and len(done.errors) == 1 and "b.png: it has no mask" in done.err


@pytest.mark.parametrize("pattern", ["masks/x{}.png", "masks/{}.png"])
def test_masks_of_other_images_are_refused(saf, pattern):
    write(pattern)
    assert saf("segment", save("c.png", Q), "--mask", "masks").refused(1, "its image's name")


def test_images_masks_and_strokes_share_a_folder(saf):
    write("in/{}_mask.png")
    strokes = np.zeros(Q.shape[:2], np.uint8)
    strokes[5, 5:25], strokes[30, 5:25] = 1, 2
    save("in/a_strokes.png", strokes)
    done = saf("segment", "in", "--mask", "in", "--scribbles", "in", "--json")
    assert (done.status, len(done.out.splitlines())) == (0, 2), done.err


def test_slices_stay_one_mask_even_if_one_is_named_like_the_volume(segmented):
    for number, keep in enumerate(KEEP.values(), 1):
        save(f"masks/{number}.png", keep.astype(np.uint8))
    result = segmented("1.npy", np.stack([Q, Q]), "--axes", "ZYXC", "--mask", "masks")
    assert ((result.labels > 0) == np.stack(list(KEEP.values()))).all()


def test_sweeps_and_dictionaries_take_a_folder_too(saf):
    write("masks/{}.png")
    assert saf("sweep", "in/a.png", "--mask", "masks", "-c", "2,3").status == 0
    assert saf("patches", "learn", "in", "--mask", "masks", "-c", 2, "--patch", 3, "-o", "d.npz").status == 0
