"""Inputs that pass the memory limit."""

from pathlib import Path

import numpy as np
import pytest
from skimage.measure import label

from saf_cli.errors import SafError
from saf_cli.io.images.scratch import ScratchArray
from saf_cli.jobs.results import pictures
from saf_cli.jobs.tiling import budget
from saf_cli.jobs.tiling.tiles import tile_size, tiles
from tests.commands.running import TIGHT, cells, listing, same_partition, sample, save


def ring(shape):
    y, x = np.indices(shape[-2:])
    return (np.hypot(y - 90, x - 120) % 70 > 15).astype(np.uint8)


@pytest.mark.parametrize(
    ("name", "flags", "limit"),
    [
        ("a.png", [], "250MB"),
        ("a.tif", ["--weights", "uniform", "--s", 0.5], "250MB"),
        ("a.zarr", ["--palette", "p.txt"], "250MB"),
        ("a.npy", ["--features", "patches", "--c", 6, "--neigh", 3], "250MB"),
        ("a.png", ["--features", "texture", "--c", 3], "310MB"),
    ],
)
def test_tiles_agree_with_a_whole_run_of_the_same_model(segmented, name, flags, limit):
    image = np.vstack([sample("coffee")[:190, :290], sample("cat")[:190, :290]])
    image = image if {"uniform", "patches"} & set(flags) else np.tile(image, (1, 3, 1))  # these take less memory
    Path("p.txt").write_text("#000\n#a52\n#ccc\n")
    mask = ("--mask", save("mask.png", ring(image.shape[:2])))
    tiled = segmented(name, image, *flags, *mask, "--save-model", "m.npz", "--max-memory", limit)
    labels, reconstruction = tiled.labels, tiled.read("reconstruction")
    assert (tiled["sampled"], tiled["tiled"], tiled["tiles"] > 1) == (True, True, True)
    assert tiled["sizes"] == np.bincount(labels.ravel(), minlength=tiled["clusters"] + 1)[1:].tolist()
    assert tiled.path("labels").suffix == {".npy": ".tif"}.get(Path(name).suffix, Path(name).suffix)
    whole = segmented(name, None, *mask, "--model", "m.npz")
    assert not whole["tiled"]
    assert (labels == whole.labels).mean() >= 0.999
    assert (reconstruction == whole.read("reconstruction")).mean() >= 0.999
    assert whole.summary.get("psnr") == pytest.approx(tiled.summary.get("psnr"), abs=0.01)
    assert len(listing()) == 1 + len(whole["outputs"])


def test_tiles_of_a_volume_agree_with_a_whole_run(segmented):
    volume = cells((80, 90, 100))[0][..., 1].astype(np.uint16) * 9
    tiled = segmented("v.tif", volume, "--c", 4, "--save-model", "m.npz", "--max-memory", "295MB")
    labels = tiled.labels
    assert tiled["tiles"] > 1
    assert (labels == segmented("v.tif", None, "--model", "m.npz").labels).mean() >= 0.999


def test_a_sample_finds_all_classes_even_a_tiny_one(segmented):
    image, truth = cells((1000, 1100))
    image[301:311, 403:413], truth[301:311, 403:413] = (255, 255, 255), 4
    result = segmented("a.png", image, "--c", 5, *TIGHT)
    assert result["sample_pixels"] < truth.size / 5
    assert (result.labels == truth + 1).mean() > 0.99
    assert ((result.labels == 5) == (truth == 4)).all()


def test_tiles_that_only_save_time_leave_the_format_as_it_is(segmented):
    result = segmented("a.npy", np.tile(cells((100, 100))[0], (15, 15, 1)), "--c", 4)
    assert result["tiled"] and result["outputs"]["labels"].endswith(".png")


def test_a_sample_finds_the_few_valid_pixels(saf, segmented):
    image = np.full((400, 500), np.nan, np.float32)
    assert saf("segment", save("a.tif", image), *TIGHT).refused(1, "no pixel is valid")
    image[333:337, 71:75], image[20:24, 480:484] = 1, 2
    assert segmented("a.tif", image, *TIGHT)["sizes"] == [16, 16]


def test_many_frames_are_labelled_one_by_one(segmented):
    frames = np.arange(0, 200, 50, dtype=np.uint8).repeat(10)[:, None, None] + np.zeros((50, 50), np.uint8)
    result = segmented("t.tif", frames, *TIGHT, metadata={"axes": "TYX"})
    assert (result["tiles"], result["frames"]) == (40, 40)
    assert (result.labels == frames // 50 + 1).all()


def test_the_exact_kernel_works_in_tiles(segmented):
    image, truth = cells((400, 400))
    result = segmented("a.png", image, "--c", 4, "--kernel", "exact", *TIGHT)
    assert result["tiles"] > 1 and (result.labels == truth + 1).mean() > 0.99


def test_a_large_overlay_is_thinned_out(segmented, monkeypatch):
    monkeypatch.setattr(pictures, "_MOST_PIXELS", 1000)
    monkeypatch.setattr("saf_cli.jobs.tiling.passes._BLOCK_PIXELS", 100)
    image = cells((80, 100))[0]
    result = segmented("a.png", image, "--c", 1)
    assert result["preview"]["step"] == 3
    tint = np.array(list(bytes.fromhex(result["colours"][0][1:])))
    assert np.abs(result.read("overlay")[:27, :34] - (0.7 * image[::3, ::3] + 0.3 * tint)).max() < 2


@pytest.mark.parametrize("flags", [["--regions"], ["--sketch-power", 2]])
def test_what_cannot_be_tiled_is_refused_only_if_it_does_not_fit(saf, monkeypatch, flags):
    command = ["segment", save("a.png", cells((400, 400))[0]), *flags]
    assert saf(*command, *TIGHT).refused(1, "a.png", flags[0], "raise --max-memory")
    monkeypatch.setattr(budget, "DEFAULT_BYTES", 0)
    monkeypatch.setattr(budget, "available_bytes", lambda: 10**8)
    assert saf(*command).refused(1, "a.png", flags[0], "is free")
    assert listing(".") == ["a.png"]


def test_without_a_limit_free_memory_is_used_for_regions(segmented, monkeypatch):
    monkeypatch.setattr(budget, "DEFAULT_BYTES", 0)
    result = segmented("a.png", cells((600, 600))[0], "--regions", "--c", 4)
    assert result["tiled"]
    assert same_partition(result.read("regions"), label(result.labels, connectivity=1))


@pytest.mark.parametrize(
    ("shape", "halo"), [((900, 700), (31, 31)), ((1, 10**5), (9, 9)), ((9, 200, 300), (0, 13, 13))]
)
def test_tiles_cover_each_pixel_once_and_fit(shape, halo):
    covered = np.zeros(shape, int)
    for tile in tiles(0, shape, tile_size(shape, halo, 20_000, 1), halo):
        covered[tile.context][tile.core] += 1
        assert covered[tile.context].size <= 20_000
    assert (covered == 1).all()


def test_a_halo_that_does_not_fit_is_refused():
    with pytest.raises(SafError, match="--max-memory"):
        tile_size((5000, 5000), (500, 500), 10**8, 700)


def test_scratch_arrays_act_like_arrays(tmp_path):
    expected = np.arange(4 * 5 * 6 * 2, dtype=np.int16).reshape(4, 5, 6, 2)
    stored = ScratchArray(tmp_path / "scratch", expected.shape, expected.dtype)
    for tile in tiles(0, (4, 5, 6), (3, 2, 4), (0, 0, 0)):
        stored[tile.box] = expected[tile.box]
    assert (stored[1:4, ::2, 1:5] == expected[1:4, ::2, 1:5]).all()
