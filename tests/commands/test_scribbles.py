"""--scribbles, --names and --confidence."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from tests.commands.running import Result, listing, sample, save
from tests.scribbles.drawing import BLUE, GREEN, RED, layer, painted, stripes, strokes_on

IMAGE, BANDS = stripes()
TRUTH, STROKES = BANDS % 3 + 1, strokes_on(BANDS % 3, length=12, margin=2)
COLOURS = [RED, GREEN, BLUE]


def indexed(name, ids, colours):
    image = Image.fromarray(ids.astype(np.uint8))
    image.putpalette(np.ravel(colours).tolist())
    image.save(name)


DRAWINGS = {
    "ids.png": lambda name: save(name, STROKES.astype(np.uint8)),
    "ids.tif": lambda name: save(name, STROKES.astype(np.int32)),
    "float ids.tif": lambda name: save(name, STROKES.astype(np.float32)),
    "ids.pgm": lambda name: Path(name).write_bytes(b"P5 120 96 3 " + STROKES.astype(np.uint8).tobytes()),
    "ids as RGB.png": lambda name: save(name, np.dstack([STROKES.astype(np.uint8)] * 3)),
    "indexed.png": lambda name: indexed(name, STROKES, [(0, 0, 0), *COLOURS]),
    "indexed on white.gif": lambda name: indexed(name, (STROKES + 3) % 4, [*COLOURS, (255, 255, 255)]),
    "layer.png": lambda name: save(name, layer(STROKES, COLOURS, 1.0, 0.7).round().astype(np.uint8)),
    "on white.jpg": lambda name: save(name, painted(IMAGE * 0 + 255, STROKES, COLOURS), quality=85),
    "hard.bmp": lambda name: save(name, painted(IMAGE, STROKES, COLOURS)),
    "soft.png": lambda name: save(name, painted(IMAGE, STROKES, COLOURS, softness=1.0)),
    "thin.png": lambda name: save(name, painted(IMAGE, STROKES, COLOURS, opacity=0.5)),
    "soft.jpg": lambda name: save(name, painted(IMAGE, STROKES, COLOURS, softness=0.7), quality=75),
}


@pytest.mark.parametrize("name", DRAWINGS)
def test_strokes_as_people_make_them(segmented, name):
    DRAWINGS[name](name)
    result = segmented("a.png", IMAGE, "--scribbles", name)
    assert np.mean(result.labels == TRUTH) > 0.99
    shown = np.reshape(Image.open(result.path("labels")).getpalette(), (-1, 3))[1:]
    assert [f"#{bytes(colour).hex()}" for colour in shown.tolist()] == result["colours"]
    if "ids" not in name:
        assert np.abs(shown - COLOURS).max() <= (0 if "indexed" in name or "hard" in name else 120)
        assert (shown.argmax(axis=1) == [0, 1, 2]).all()


def test_black_and_white_paint_on_a_layer(segmented):
    image, bands = stripes(levels=(60, 160))
    save("s.png", layer(strokes_on(bands % 2, length=8), [(0, 0, 0), (255, 255, 255)])[..., 2:].astype(np.uint8))
    result = segmented("a.png", image, "--scribbles", "s.png")
    assert result["colours"] == ["#000000", "#ffffff"] and np.mean(result.labels == bands % 2 + 1) > 0.99


def test_a_flat_image_painted_in_greys_is_no_label_image(segmented):
    image, bands = stripes(levels=(60, 160), noise=0)
    save("s.png", painted(image, strokes_on(bands % 2, length=8), [(0, 0, 0), (255, 255, 255)])[..., 0])
    assert (segmented("a.png", image, "--scribbles", "s.png").labels == bands % 2 + 1).all()


def test_a_painted_rendering_of_a_deep_image(segmented):
    shown = np.rint(255 * ((IMAGE - 20.0) / 220).clip(0, 1) ** 0.6).astype(np.uint8)
    save("s.png", painted(shown, STROKES, COLOURS))
    assert np.mean(segmented("a.tif", IMAGE * np.uint16(9), "--scribbles", "s.png").labels == TRUTH) > 0.99


@pytest.mark.parametrize(
    ("strokes", "flags", "status", "words"),
    [
        (STROKES[1:], (), 1, ("s.png", "95 × 120", "96 × 120")),
        (0 * STROKES, (), 1, ("s.png", "no strokes")),
        (np.dstack([IMAGE] * 3), (), 1, ("no strokes",)),
        (IMAGE, (), 1, ("no strokes",)),
        (np.kron(np.arange(80).reshape(8, 10), np.pad(np.ones((4, 4)), 4)), (), 1, ("over 64 classes",)),
        (STROKES.clip(max=1), (), 1, ("one class",)),
        (sample("cat")[:96, :120], (), 1, ("neither a label image",)),
        (STROKES, ("--c", 2), 2, ("--c 2", "3 classes")),
        (STROKES, ("--names", "a,b"), 2, ("2 name(s) for 3",)),
        (STROKES, ("--s", 0), 2, ("leave out",)),
    ],
)
def test_refusals(saf, strokes, flags, status, words):
    save("a.png", IMAGE), save("s.png", strokes.astype(np.uint8))
    assert saf("segment", "a.png", "--scribbles", "s.png", *flags).refused(status, *words)
    assert not Path("saf-out").exists()


def test_a_folder_shares_the_classes_of_some_of_its_images(saf):
    for seed, name in enumerate("abc"):
        save(f"in/{name}.tif", stripes(seed=seed)[0])
    ids = np.array([0, 2, 5, 9], np.uint8)
    (
        save("in/strokes/a.png", ids[STROKES * (STROKES < 3)]),
        save("in/strokes/C_Labels.tif", ids[STROKES * (STROKES > 1)]),
    )
    save("in/strokes/d.png", ids[STROKES])
    command = "segment", "in", "-r", "--scribbles", "in/strokes", "--names", "x,=y,z", "--skip-existing"
    done = saf(*command, "--save-model", "m.npz")
    assert done.status == 0 and "3 written" in done.err and "named like no input, and are not used: d.png" in done.err
    for name in "abc":
        assert np.mean(Result(name).labels == ids[TRUTH]) > 0.99 and Result(name)["names"] == ["x", "=y", "z"]
    assert "3 skipped" in saf(*command).err
    assert saf("segment", "in/b.tif", "--model", "m.npz", "-o", "again").status == 0
    assert (Result("b", "again").labels == Result("b").labels).all() and Result("b", "again")["ids"] == [2, 5, 9]
    save("in/strokes/a.png", ids[STROKES])
    assert "3 written" in saf(*command).err


def test_strokes_may_lie_among_their_images(saf):
    save("in/a.png", IMAGE), save("in/b.png", IMAGE), save("in/a.strokes.png", STROKES)
    assert "2 written" in saf("segment", "in", "--scribbles", "in").err and np.mean(Result("b").labels == TRUTH) > 0.99
    assert saf("segment", "in/b.png", "--scribbles", "none.png").refused(1, "none.png")


def test_strokes_on_one_slice_of_a_folder_or_of_a_stack(saf):
    volume = stripes((5, 96, 120))[0]
    for z, plane in enumerate(volume):
        save(f"scan/z{z + 8}.png", plane)
    save("strokes/z10.png", painted(volume[2], STROKES, COLOURS))
    save("stack.tif", np.pad(STROKES[None], ((2, 2), (0, 0), (0, 0))))
    for strokes in ("strokes", "stack.tif"):
        assert saf("segment", "scan", "--stack", "--scribbles", strokes).status == 0
        assert np.mean(Result("scan").labels == TRUTH) > 0.99
    save("flat.png", STROKES)
    assert saf("segment", "scan", "--stack", "--scribbles", "flat.png").refused(1, "single plane")


def test_nifti_strokes_are_turned_to_their_image(saf):
    import nibabel

    volume, strokes = stripes((5, 96, 120))[0].T, np.pad(STROKES[None], ((2, 2), (0, 0), (0, 0))).T
    mirrored = np.diag([-1.0, 1, 1, 1])
    mirrored[0, 3] = 119
    nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), "t1.nii")
    nibabel.save(nibabel.Nifti1Image(strokes[::-1], mirrored), "s.nii.gz")
    assert saf("segment", "t1.nii", "--scribbles", "s.nii.gz", "--confidence").status == 0
    assert np.mean(nibabel.load(Result("t1").path("labels")).get_fdata().T == TRUTH) > 0.99
    assert nibabel.load(Result("t1").path("confidence")).header.get_intent()[0] == "none"


def test_tiles_hold_every_stroke_and_use_nearness(segmented):
    image, bands = stripes((420, 600), levels=(200, 200, 60, 60, 200, 200), noise=5)
    strokes, truth = strokes_on(bands // 2), bands // 2 + 1
    image[400:410, 580:590], truth[400:410, 580:590], strokes[404:406, 583:587] = 0, 4, 4
    save("s.png", strokes)
    result = segmented("a.tif", image, "--scribbles", "s.png", "--max-memory", "300MB", "--confidence")
    assert result["tiles"] > 1 and result["sampled"] and (result.labels == strokes)[strokes > 0].all()
    assert np.mean(result.labels == truth) > 0.99 and np.mean(result.labels[truth == 4] == 4) > 0.9


def test_tiles_share_the_light_of_the_whole_image(segmented):
    image, bands = stripes((420, 600), levels=(120, 180), noise=5)
    shaded = (image * np.linspace(0.3, 1.2, 420)[:, None]).astype(np.uint8)
    save("s.png", strokes_on(bands % 2, count=6))
    result = segmented("a.tif", shaded, "--scribbles", "s.png", "--max-memory", "300MB")
    assert result["tiles"] > 1 and np.mean(result.labels == bands % 2 + 1) > 0.99


@pytest.mark.parametrize("flags", [(), ("--features", "patches", "--patch", 3), ("--kernel", "exact")])
def test_confidence_without_strokes(segmented, flags):
    image, bands = stripes((16, 120), levels=(60, 200), noise=4)
    plain = segmented("a.png", image, "-c", 2, *flags).labels
    result = segmented("a.png", None, "-c", 2, "--confidence", *flags)
    boundary, confidence = ndimage.morphological_gradient(bands, 3) > 0, result.read("confidence")
    assert (result.labels == plain).all() and confidence[boundary].mean() < confidence[~boundary].mean()
    segmented("a.png", None, "-c", 2, *flags)
    assert "a.confidence.png" not in listing()


def test_names_give_the_number_of_labels_and_stay_in_the_model(saf, segmented):
    assert segmented("a.png", IMAGE, "--names", 'pore, "clay, wet",Körner', "--save-model", "m.npz")["clusters"] == 3
    assert segmented("a.png", None, "--model", "m.npz")["names"] == ["pore", "clay, wet", "Körner"]
    assert segmented("a.png", None, "--model", "m.npz", "--names", "a,b,c")["names"] == ["a", "b", "c"]
    assert saf("segment", "a.png", "--names", "a,b", "--c", 3).refused(2, "2 name(s) for 3")
    assert saf("segment", "a.png", "--names", "a,,b").refused(2, "a name for each label")


def test_names_are_left_off_if_a_class_is_missing(saf):
    save("a.png", stripes(levels=(60, 200), noise=0)[0])
    done = saf("segment", "a.png", "--names", "a,b,c", "-q")
    assert done.status == 0 and "only 2 of the 3" in done.err and Result("a")["names"] is None


def test_a_palette_names_its_colours(segmented):
    Path("p.txt").write_text("Chalk #dcdcdc\nCoal #282828\nSlate #828282\n")
    assert segmented("a.png", IMAGE, "--palette", "p.txt")["names"] == ["Coal", "Slate", "Chalk"]


@pytest.mark.parametrize(
    ("axes", "lengths", "stored", "dtype"),
    [
        ("Z", (3,), (3,), np.uint8),
        ("Z", (4,), (4,), np.uint8),
        ("T", (4,), (4,), np.uint16),
        ("C", (2,), (2,), np.int32),
        ("C", (3,), (3,), np.uint8),
        ("C", (4,), (4,), np.uint8),
        ("ZC", (5, 2), (5, 2), np.int32),
        ("ZC", (3, 2), (2, 3), np.uint8),
        ("TZ", (2, 3), (2, 3), np.uint8),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # tifffile's, about planes that it stores as RGB
def test_a_bare_array_of_ids_has_the_axes_of_its_image(saf, axes, lengths, stored, dtype):
    save("a.tif", np.broadcast_to(IMAGE, (*lengths, *IMAGE.shape)), imagej=True, metadata={"axes": axes + "YX"})
    strokes = np.zeros((*stored, *IMAGE.shape), dtype)
    planes = strokes.reshape(-1, *IMAGE.shape)
    planes[0], planes[-1] = STROKES * (STROKES < 3), STROKES * (STROKES == 3)
    done = saf("segment", "a.tif", "--scribbles", save("s.tif", strokes))
    assert done.status == 0 and f"3 ({np.sum(STROKES == 3)} px)" in done.err, done.err
    assert np.mean(Result("a").labels == TRUTH) > 0.99


def test_nifti_ids_may_be_scaled_and_lie_nowhere(saf):
    nibabel = pytest.importorskip("nibabel")
    centred = np.c_[np.eye(4, 3), [-59.5, -47.5, -0.5, 1]]
    nibabel.save(nibabel.Nifti1Image(np.dstack([IMAGE.T] * 2), centred), "a.nii")
    for name, values in (("s.nii", STROKES + 4.0 * (STROKES > 0)), ("m.nii", 1.0 * (BANDS < 5))):
        nibabel.save(nibabel.Nifti1Image(np.dstack([values.T] * 2), None, dtype=np.int16), name)
    done = saf("segment", "a.nii", "--scribbles", "s.nii", "--mask", "m.nii")
    labels = np.asarray(nibabel.load("saf-out/a.labels.nii.gz").dataobj).T
    assert "warning" not in done.err and np.mean(labels == (TRUTH + 4) * (BANDS < 5)) > 0.99


def test_strokes_that_lie_elsewhere_in_space_get_a_warning(saf):
    nibabel = pytest.importorskip("nibabel")
    for name, values, size in (("a.nii", IMAGE, 1), ("s.nii", STROKES, 2)):
        nibabel.save(nibabel.Nifti1Image(np.dstack([values.T] * 2), np.diag([size, size, size, 1])), name)
    assert "s.nii lies elsewhere" in saf("segment", "a.nii", "--scribbles", "s.nii").err


def test_hard_paints_of_one_hue_stay_apart_on_a_plain_ground(segmented):
    save("s.png", painted(IMAGE * 0 + 255, STROKES, [(255, 255, 0), (0, 0, 255), (0, 0, 128)]))
    assert sorted(segmented("a.png", IMAGE, "--scribbles", "s.png")["colours"]) == ["#000080", "#0000ff", "#ffff00"]


def test_an_image_that_is_only_named_like_a_drawing_is_labelled(saf):
    for name, values in {"a": IMAGE, "a_b": IMAGE // 2, "a_c": IMAGE.T, "b": IMAGE, "b_Labels": IMAGE * 0}.items():
        save(f"in/{name}.png", values)
    save("in/a_mine.png", STROKES.astype(np.uint8))
    done = saf("segment", "in", "--scribbles", "in")
    assert done.status == 0 and "a_mine.png is taken for a drawing on a.png" in done.err
    assert [name for name in listing() if name.endswith(".json")] == ["a.json", "a_b.json", "a_c.json", "b.json"]
