"""Files that a release wrote must open in every later one. Never regenerate them; add one for each new version."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import saf_cli
from saf_cli.models.store import readers_of
from tests.stored.inputs import image_for

STORED = Path(__file__).resolve().parents[1] / "stored"


@pytest.mark.parametrize("path", sorted(STORED.glob("*.npz")), ids=lambda path: path.stem)
def test_a_stored_file_gives_the_labels_that_it_gave(segmented, path):
    """Another processor may round otherwise, and so change a few pixels. A volume's slices are kept as one strip."""
    axes = ("--axes", "ZYX") * ("volume" in path.stem)
    labels = segmented("image.npy", image_for(path.stem), "--model", path, "--format", "tif", *axes).labels
    assert np.mean(labels.ravel() == np.ravel(Image.open(path.with_suffix(".labels.png")))) >= 0.999


def test_every_sequence_of_format_2_is_kept():
    sequences = {str(np.load(path)["sequence"]) for path in STORED.glob("model-2*.npz")}
    assert sequences == {"default", "paper", "paper palette", "gaussian", "windowed palette", "guided"}


def test_every_method_and_optional_array_of_format_3_is_kept():
    models = [np.load(path) for path in STORED.glob("model-3*.npz")]
    assert {str(model["method"]) for model in models} == {"planar", "paper", "gaussian", "guided"}
    optional = {"flattening", "log_zero", "projection", "outlier_cuts", "outlier_colours", "exposures", "legend"}
    assert optional <= {name for model in models for name in model}


def test_what_is_new_in_format_4_is_kept():
    assert {"exact", "flattening_powers", "log_mirrored", "student_hidden", "rim_width", "texture_step"} <= {
        name for path in STORED.glob("model-4*.npz") for name in np.load(path)
    }


@pytest.mark.parametrize("kind", ["model", "dictionary"])
def test_every_format_version_is_kept(kind):
    for version in range(1, max(readers_of(kind)) + 1):
        with np.load(STORED / f"{kind}-{version}.npz") as arrays:
            assert (arrays["kind"], arrays["format_version"]) == (kind, version) and version in readers_of(kind)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.npz")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stored_file_can_be_saved_again(path, tmp_path):
    image, model = image_for(path.stem), saf_cli.load(path)
    model.save(tmp_path / "again.npz")
    first, second = (
        one.predict(image, channels_last=image.shape[-1] == 3) for one in (model, saf_cli.load(tmp_path / "again.npz"))
    )
    np.testing.assert_array_equal(first.labels, second.labels)
