"""One model for files whose channels lie in another order, that are grey or in colour, or that have other slopes."""

import nibabel
import numpy as np
import pytest
import tifffile

import saf_cli
from saf_cli.io.formats.tiff_tags import band_metadata
from saf_cli.io.read import open_image
from tests.commands.running import Result, save
from tests.commands.test_scans import dicom
from tests.stored.inputs import cat

TRUTH = (np.indices((64, 80))[1] >= 30).astype(np.uint8)
NOISE = np.random.default_rng(0).normal(0, 3, (4, *TRUTH.shape))
STAINS = dict(
    zip(("DAPI", "GFP", "RFP"), np.array([[40, 200], [150, 110], [90, 100]])[:, TRUTH] + NOISE[:3], strict=True)
)
GREY = (np.array([60, 180])[TRUTH] + NOISE[3]).astype(np.uint8)
TINTED = (GREY[..., None] + np.array([20, 0, -20])).astype(np.uint8)
STROKES = np.zeros_like(TRUTH)
STROKES[10:50, 10], STROKES[10:50, 60] = 1, 2


def stained(name, stains, names=None):
    planes = np.stack([STAINS[stain] for stain in stains.split()]).astype(np.uint16)
    channel = {"Name": (names or stains).split()}
    return save(name, planes, ome=True, photometric="minisblack", metadata={"axes": "CYX", "Channel": channel})


@pytest.mark.parametrize(
    "flags",
    [
        (),
        ("--channels", "dapi", "--flatten", "on"),
        ("--scribbles", "a_s.png"),
        ("--features", "patches", "--patch", 3),
    ],
)
@pytest.mark.parametrize("tiled", [False, True])
def test_channels_are_matched_by_name(saf, request, flags, tiled):
    if tiled:
        request.getfixturevalue("in_tiles")
    stained("a.tif", "DAPI GFP RFP"), stained("b.tif", "GFP RFP DAPI"), save("a_s.png", STROKES)
    learned = saf("segment", "a.tif", "b.tif", "-c", 2, "--save-model", "m.npz", *flags)
    applied = saf("segment", "b.tif", "--model", "m.npz", "-o", "again", *flags[:2] * ("--channels" in flags))
    assert (learned.status, applied.status) == (0, 0) and "warning" not in learned.err + applied.err
    a = Result("a")
    for b in (Result("b"), Result("b", "again")):
        assert (b.labels == a.labels).all() and (b.labels == TRUTH + 1).mean() > 0.95
        assert (b.read("reconstruction") == a.read("reconstruction")[[1, 2, 0]]).all()
        np.testing.assert_array_equal(b["prototypes"], np.array(a["prototypes"])[..., [1, 2, 0]])
        assert b["options"]["channels"] == ([3] if "--channels" in flags else None)


def test_names_that_cannot_be_matched(saf, segmented):
    segmented(stained("a.tif", "DAPI GFP"), None, "-c", 2, "--save-model", "m.npz")
    for names in ("Hoechst FITC", "GFP GFP"):
        result = segmented(stained("b.tif", "DAPI GFP", names), None, "--model", "m.npz")
        assert "by position" in result["warnings"][0] and (result.labels == TRUTH + 1).all()
    assert saf("segment", stained("c.tif", "DAPI GFP RFP"), "--model", "m.npz").refused(1, "3 channel", "DAPI, GFP")


def test_only_the_channels_in_use_must_match(segmented):
    segmented(stained("a.tif", "DAPI GFP"), None, "-c", 2, "--channels", "DAPI", "--save-model", "m.npz")
    result = segmented(stained("b.tif", "RFP DAPI"), None, "--model", "m.npz")
    assert (result.labels == TRUTH + 1).all() and not result["warnings"]


@pytest.mark.parametrize("learned", [["grey.png"], ["rgb.png"], ["grey.png", "rgb.png"], ["rgb.png", "grey.png"]])
def test_grey_and_colour_share_a_model(saf, learned):
    images = {"grey": GREY, "rgb": TINTED}
    paths = [save(f"{name}.png", image) for name, image in images.items()]
    assert saf("segment", *learned, "-c", 2, "--save-model", "m.npz").status == 0
    assert saf("segment", *paths, "--model", "m.npz", "--confidence", "--regions").status == 0
    assert len(Result("grey")["notes"] + Result("rgb")["notes"]) == 1
    model = saf_cli.fit([images[name.removesuffix(".png")] for name in learned], c=2)
    for name, image in images.items():
        result = model.predict(image)
        assert (Result(name).labels == TRUTH + 1).all() and (result.labels == TRUTH + 1).all()
        assert Result(name).read("reconstruction").shape == result.reconstruction.shape == image.shape
        assert result.confidence.shape == TRUTH.shape


def test_a_grey_image_among_colour_ones_is_no_class(saf):
    images = {"a": GREY, "b": TINTED, "c": TINTED}
    assert (
        saf("segment", *(save(f"{n}.png", one) for n, one in images.items()), "-c", 2, "--save-model", "m.npz").status
        == 0
    )
    assert all((Result(name).labels == TRUTH + 1).all() for name in images)
    assert (saf_cli.load("m.npz").prototypes == saf_cli.fit(list(images.values()), c=2).prototypes).all()


def test_strokes_on_colour_label_grey(saf):
    save("in/a.png", GREY), save("in/b.png", TINTED), save("strokes/b.png", STROKES)
    assert saf("segment", "in", "--scribbles", "strokes").status == 0
    assert (Result("a").labels == TRUTH + 1).all() and "repeated" in Result("a")["notes"][0]


def test_three_stains_are_not_colour_and_old_models_stay_strict(saf, request):
    stained("a.tif", "DAPI GFP RFP"), save("g.tif", GREY.astype(np.uint16))
    for learned, other in (("a.tif", "g.tif"), ("g.tif", "a.tif")):
        assert len(saf("segment", learned, other, "-c", 2, "--save-model", "m.npz").errors) == 1
        assert saf("segment", other, "--model", "m.npz").refused(1, "channel")
    with pytest.raises(saf_cli.SafError, match="1 channel"):
        saf_cli.load(request.path.parents[1] / "stored/model-2.npz").predict(cat()[..., 0])


def scan(name, slope, dtype=np.int16):
    image = nibabel.Nifti1Image((GREY.T[..., None] / slope).astype(dtype), np.eye(4))
    image.header.set_slope_inter(slope, 0)
    nibabel.save(image, name)
    return name


@pytest.mark.parametrize("learned", [["a.nii"], ["b.nii"], ["a.nii", "b.nii", "c.dcm", "d.nii"]])
def test_scans_with_other_slopes_share_a_model(saf, learned):
    scan("a.nii", 1, np.uint16), scan("b.nii", 0.25), scan("d.nii", 2, np.uint8)
    dicom("c.dcm", GREY.astype(np.uint16) + 1024, RescaleSlope=1, RescaleIntercept=-1024)
    assert saf("segment", *learned, "-c", 2, "--save-model", "m.npz").status == 0
    assert saf("segment", "a.nii", "b.nii", "c.dcm", "d.nii", "--model", "m.npz").status == 0
    for name in "abcd":
        assert Result(name)["sizes"] == np.bincount(TRUTH.ravel()).tolist()
        np.testing.assert_allclose(Result(name)["prototypes"], [[60], [180]], atol=1.5)


def test_unrelated_floats_are_still_refused(saf):
    saf("segment", scan("a.nii", 1), "-c", 2, "--save-model", "m.npz")
    for other in (save("f.tif", GREY / 255), scan("f.nii", 1, np.float32)):
        assert saf("segment", other, "--model", "m.npz").refused(1, "cannot be compared")


def calibrated(path, **options):
    with open_image(path, **options) as source:
        return source.calibrated


@pytest.mark.parametrize(
    ("elements", "expected"),
    [
        ({"Modality": "CT"}, True),
        ({"Modality": "PT"}, True),
        ({"Modality": "OT", "RescaleType": "HU"}, True),
        ({"Modality": "CT", "ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]}, False),
        ({"Modality": "MR", "RescaleSlope": 1.5, "RescaleType": "normalized"}, False),
        ({"Modality": "DX", "RescaleType": "US"}, False),
    ],
)
def test_which_dicom_is_calibrated(tmp_path, elements, expected):
    for z in range(2):
        dicom(tmp_path / f"{z}.dcm", GREY, z, **elements)
    assert calibrated(tmp_path / "0.dcm") == calibrated(tmp_path, slices=sorted(tmp_path.iterdir())) == expected


@pytest.mark.parametrize(
    ("band", "expected"), [({"scale": "0.1"}, True), ({"unittype": "K"}, True), ({"scale": "1", "offset": "0"}, False)]
)
def test_which_bands_and_nifti_are_calibrated(tmp_path, band, expected):
    for z in range(2):
        tifffile.imwrite(tmp_path / f"{z}.tif", GREY, extratags=[(42112, "s", 0, band_metadata([band]), True)])
    assert calibrated(tmp_path / "0.tif") == calibrated(tmp_path, slices=sorted(tmp_path.iterdir())) == expected
    assert calibrated(scan(tmp_path / "a.nii", 0.5 if expected else 1)) == expected
