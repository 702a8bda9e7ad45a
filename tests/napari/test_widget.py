"""The plug-in in a real napari window. `make test-napari` runs these under Xvfb."""

import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from PIL import Image

import saf_cli
from tests.commands.running import SAMPLES
from tests.scribbles.drawing import stripes, strokes_on

pytest.importorskip("napari", reason="the extra napari is absent; run make test-napari")


@pytest.fixture
def viewer(qtbot):
    import napari

    viewer = napari.Viewer()
    yield viewer
    viewer.close()


@pytest.fixture
def widget(viewer):
    return viewer.window.add_plugin_dock_widget("saf-cli", "Segment")[1]


def run(qtbot, widget):
    widget.start.native.click()
    assert widget.cancel.enabled and not widget.start.enabled
    qtbot.waitUntil(lambda: widget.start.enabled, timeout=120_000)


def test_strokes_give_layers_and_a_model_for_the_command(qtbot, viewer, widget, tmp_path):
    image, bands = stripes()
    viewer.add_image(image, name="scene", scale=(2, 2), translate=(5, 7))
    strokes = viewer.add_labels(strokes_on(bands % 3, ids=[2, 5, 9], length=8), scale=(2, 2), translate=(5, 7))
    widget.strokes.value, widget.names.value = strokes, "pore,matrix,grain"
    shown = []
    widget.progress.changed.connect(shown.append)
    run(qtbot, widget)
    labels, confidence = viewer.layers["scene labels"], viewer.layers["scene confidence"]
    assert np.mean(labels.data == np.take([2, 5, 9], bands % 3)) > 0.99
    assert confidence.data.shape == image.shape and list(labels.translate) == [5, 7] and list(labels.scale) == [2, 2]
    assert any(0 < percent < 100 for percent in shown) and viewer.layers.selection.active is strokes

    strokes.brush_size = 3
    strokes.paint((40, 10), 9)
    run(qtbot, widget)
    assert len(viewer.layers) == 4 and labels.data[40, 10] == 9

    widget.save_model(tmp_path / "model.npz")
    Image.fromarray(stripes(seed=1)[0]).save(tmp_path / "other.png")
    command = [sys.executable, "-m", "saf_cli", "segment", "other.png", "--model", "model.npz"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert set(np.unique(Image.open(tmp_path / "saf-out" / "other.labels.png"))) == {2, 5, 9}


@pytest.mark.parametrize("kind", ["rgba", "volume", "channels first"])
def test_without_strokes(qtbot, viewer, widget, kind, tmp_path):
    image, bands = stripes()
    stack = np.dstack([image] * 3 + [0 * image + 255]) if kind == "rgba" else np.stack([image] * 3)
    viewer.add_image(stack, name="scene", rgb=kind == "rgba")
    widget.channels_first.value = kind == "channels first"
    run(qtbot, widget)
    labels = viewer.layers["scene labels"].data
    assert labels.ndim == 2 + (kind == "volume") and np.mean(labels == bands % 3 + 1) > 0.99
    with mock.patch("magicgui.widgets.show_file_dialog", return_value=str(tmp_path / "m.npz")):
        widget.save.native.click()
    assert saf_cli.load(tmp_path / "m.npz").prototypes.shape == (3, 1 if kind == "volume" else 3)


def test_cancel_adds_nothing(qtbot, viewer, widget):
    viewer.add_image(stripes((900, 900))[0])
    widget.start.native.click()
    widget.cancel.native.click()
    qtbot.waitUntil(lambda: widget.start.enabled, timeout=120_000)
    assert widget.status.value == "Cancelled." and len(viewer.layers) == 1 and not widget.save.enabled


def test_an_error_is_shown_in_the_widget(qtbot, viewer, widget):
    image, _ = stripes()
    viewer.add_image(image)
    widget.strokes.value = viewer.add_labels(np.zeros_like(image))
    run(qtbot, widget)
    assert "no strokes" in widget.status.value


def test_the_picture_in_the_docs(qtbot, viewer, widget, tmp_path):
    """With SAF_SCREENSHOT=docs/images/napari.png, it redraws that file."""
    layer = np.array(Image.open(SAMPLES / "strokes" / "b.png"))
    viewer.add_image(np.array(Image.open(SAMPLES / "tissue" / "b.png")), name="tissue")
    widget.strokes.value = viewer.add_labels((layer[..., 3] > 0) * (1 + (layer[..., 2] > 0)), name="strokes")
    widget.names.value = "gland,stroma"
    run(qtbot, widget)
    shot = viewer.screenshot(
        os.environ.get("SAF_SCREENSHOT", str(tmp_path / "shot.png")), canvas_only=False, flash=False
    )
    viewer.layers["tissue labels"].visible = False
    assert (viewer.screenshot(canvas_only=False, flash=False) != shot).any(axis=-1).mean() > 0.1
