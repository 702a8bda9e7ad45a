"""Files that a release wrote must open in every later one. Never regenerate them; add one for each new version."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import saf_cli
from saf_cli.models.store import READERS

STORED = Path(__file__).resolve().parents[1] / "stored"


@pytest.mark.parametrize("path", sorted(STORED.glob("*.npz")), ids=lambda path: path.stem)
def test_a_stored_file_gives_the_labels_that_it_gave(segmented, path):
    labels = segmented(STORED / "cat.png", None, "--model", path).labels
    assert np.mean(labels == np.asarray(Image.open(path.with_suffix(".labels.png")))) >= 0.995


@pytest.mark.parametrize("kind", READERS)
def test_every_format_version_is_kept(kind):
    for version in range(1, max(READERS[kind]) + 1):
        with np.load(STORED / f"{kind}-{version}.npz") as arrays:
            assert (arrays["kind"], arrays["format_version"]) == (kind, version) and version in READERS[kind]


@pytest.mark.parametrize("path", sorted(STORED.glob("*.npz")), ids=lambda path: path.stem)
def test_a_stored_file_can_be_saved_again(path, tmp_path):
    image, model = np.asarray(Image.open(STORED / "cat.png")), saf_cli.load(path)
    model.save(tmp_path / "again.npz")
    np.testing.assert_array_equal(
        saf_cli.load(tmp_path / "again.npz").predict(image).labels, model.predict(image).labels
    )
