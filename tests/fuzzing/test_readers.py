"""Damaged files end in a result or a one-line error. `campaign.py` runs more of them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import saf_cli
from saf_cli.errors import SafError
from saf_cli.io.read import open_image

TESTS = Path(__file__).resolve().parents[1]
STORED = TESTS / "stored"
COUNTS = {"graphs": 150, "palettes": 150, "netpbm": 300, "models": 12 * len(list(STORED.glob("*.npz")))}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
@pytest.mark.parametrize("target", COUNTS)
def test_a_seeded_campaign_finds_no_fault(tmp_path, target):
    command = [sys.executable, "-m", "tests.fuzzing.campaign", target, tmp_path, str(COUNTS[target])]
    done = subprocess.run(command, cwd=TESTS.parent, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["faults"] == []
    assert min(report["read"], report["refused"]) > COUNTS[target] / 20


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("model-2", {"scaling": [0, 1e-300]}),
        ("dictionary-1", {"scaling": [1e300, 255]}),
        ("dictionary-2", {"dtype": "U3"}),
        ("model-1", {"tolerance": 0.0}),
        ("model-2", {"choice": '{"smoothing": NaN}'}),
        ("model-2", {"options": "[" * 5000}),
    ],
)
def test_a_model_that_could_not_predict_is_refused(tmp_path, name, damage):
    with np.load(STORED / f"{name}.npz") as arrays:
        np.savez(tmp_path / "m.npz", **(dict(arrays) | damage))
    with pytest.raises(SafError, match="damaged"):
        saf_cli.load(tmp_path / "m.npz")


def values_of(path, content):
    path.write_bytes(content)
    with open_image(path) as source:
        return [frame.read().values.ravel().tolist() for frame in source.frames]


@pytest.mark.parametrize(
    "content", [b"P2 2 1 255 1 300", b"P2 2 1 65535 1 65537", b"P2 2 1 255 1 -1", b"P5 2 1 255\nabP5 2 1"]
)
def test_netpbm_is_refused_rather_than_misread(tmp_path, content):
    with pytest.raises(SafError, match="damaged"):
        values_of(tmp_path / "a.pgm", content)


def test_line_ends_in_netpbm_are_no_pixels_and_hide_no_image(tmp_path):
    assert values_of(tmp_path / "a.pgm", b"P5\r\n2 1\r\n255\r\n\1\2") == [[1, 2]]
    assert values_of(tmp_path / "a.pgm", b"P5 2 1 255\n\1\2\nP5 2 1 255\n\3\4\n") == [[1, 2], [3, 4]]
