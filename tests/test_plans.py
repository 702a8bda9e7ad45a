"""Which method runs, what is said about it, and that a new extractor plugs in."""

import dataclasses
import logging
from pathlib import Path

import numpy as np
import pytest

import saf_cli
from saf_cli.features.maps import FeatureMap
from saf_cli.models.pixels.plan import plan_for
from saf_cli.options import Options
from tests.pictures import COLOURS, QUADRANTS, noisy, sample
from tests.processes import python

CAT = sample("cat")[::3, ::3]


@pytest.mark.parametrize(
    ("options", "method", "cause"),
    [
        ({}, "planar", None),
        ({"features": "texture", "c": 2}, "planar", None),
        ({"palette": COLOURS}, "planar", None),
        ({"scribbles": (CAT[..., 0] < 60) + 2 * (CAT[..., 0] > 190)}, "guided", None),
        ({"features": "patches", "c": 2, "patch": 3}, "patches", None),
        ({"s": 0}, "planar", None),
        ({"sigma": 0.3}, "gaussian", "sigma"),
        ({"weights": "uniform"}, "gaussian", "weights"),
        ({"landmarks": 20}, "gaussian", "landmarks"),
        ({"preset": "paper", "step": "auto"}, "paper", "preset"),
    ],
)
def test_a_run_names_its_method_and_what_made_it_slow(caplog, options, method, cause):
    with caplog.at_level(logging.INFO, "saf_cli"):
        assert saf_cli.segment(CAT, **options).method == method
    slow = [message for message in caplog.messages if "slower" in message]
    assert len(slow) == bool(cause) and all(message.lstrip("-").startswith(cause) for message in slow)


@pytest.mark.parametrize("options", [{}, {"c": 3}, {"c": 3, "s": 0.5}, {"c": 3, "preset": "paper", "step": "auto"}])
def test_the_options_of_a_result_repeat_it(options):
    first = saf_cli.segment(CAT, **options)
    for again in (saf_cli.segment(CAT, **first.options), saf_cli.segment(CAT, **dataclasses.asdict(first.options))):
        assert again.method == first.method and (again.labels == first.labels).all()


def test_a_default_model_of_format_2_is_known_to_be_fast():
    model = saf_cli.load(Path(__file__).with_name("stored") / "model-2.npz")
    fresh = plan_for(Options()).cost(3, 2)
    assert model.options.sigma == "auto" and model._fitted.cost(2).seconds == fresh.seconds


def test_converged_is_measured():
    clear = saf_cli.segment(noisy(COLOURS[QUADRANTS], 5), c=4)
    crowded = saf_cli.segment(CAT, c=8, neigh=3, space="raw")  # the last step still finds many lone pixels in the fur
    assert (clear.stop, crowded.stop) == ("converged", "schedule")


def test_a_coarse_map_is_interpolated_between_the_centres_of_its_cells():
    ramp = FeatureMap("ramp", [np.float32([[0, 4, 8]])], stride=4, origin=1.5)
    np.testing.assert_allclose(ramp.at_pixels((2, 12))[1, :, 0], (np.arange(12) - 1.5).clip(0, 8))
    assert ramp.at(np.array([[0, 3], [1, 4], [3, 11]])).tolist() == [[0], [4], [8]]


def test_a_toy_extractor_works_with_and_without_strokes_in_a_model_and_in_tiles(tmp_path):
    """In a process of its own, so that no other test sees the new value of --features."""
    code = """
        import json, pathlib, numpy as np
        import tests.toy_extractor
        from PIL import Image
        from saf_cli.cli import run
        from tests.pictures import agreement, blobs, noisy

        def segment(name, *flags):
            assert run(["segment", "a.png", "-o", name, *flags]) == 0
            return np.array(Image.open(f"{name}/a.labels.png")), json.loads(pathlib.Path(f"{name}/a.json").read_text())

        truth = blobs(0.5, 40, (301, 405))  # the classes have one mean, and differ in their noise
        Image.fromarray(noisy(np.full(truth.shape, 128), 8 + 16 * truth)).save("a.png")
        Image.fromarray(((truth + 1) * (np.arange(301) % 60 == 30)[:, None]).astype(np.uint8)).save("strokes.png")
        for flags in (["-c", "2"], ["--scribbles", "strokes.png"]):
            found, summary = segment("fitted", "--features", "roughness", "--save-model", "m.npz", *flags)
            whole, _ = segment("whole", "--model", "m.npz")
            tiled, tiling = segment("tiled", "--model", "m.npz", "--max-memory", "330MB")
            assert agreement(found, truth) > 0.95 and np.mean(whole == found) > 0.99
            assert tiling["tiles"] > 3 and np.mean(tiled == whole) > 0.9999
        print(summary["trust"]["roughness"])
    """
    assert float(python(code, tmp_path, PYTHONPATH=str(Path(__file__).resolve().parents[1]))) > 0
