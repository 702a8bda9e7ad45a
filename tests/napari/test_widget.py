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


def run(qtbot, widget, button="start"):
    getattr(widget, button).native.click()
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


def test_the_network_is_asked_for_by_a_tick(qtbot, viewer, widget):
    viewer.add_image(stripes()[0])
    widget.pretrained.value = True
    with mock.patch.dict(sys.modules, torch=None):
        run(qtbot, widget)
    assert "pip install '.[pretrained]'" in widget.status.value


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


def corners(layer, shape):
    return np.array([layer.data_to_world(corner)[-2:] for corner in ((0, 0), (0, shape[1]), shape)])


def test_layers_meet_in_the_world_on_every_run(qtbot, viewer, widget):
    image, bands = stripes()
    scene = viewer.add_image(image, name="scene", scale=(0.5, 0.5), units="um")
    drawn = strokes_on(bands % 3, length=8).repeat(2, axis=0).repeat(2, axis=1)[:, ::-1]
    place = {"scale": (250, -250), "translate": (-125, 59_625), "units": "nm"}
    widget.strokes.value = strokes = viewer.add_labels(drawn, **place)
    run(qtbot, widget)
    labels = viewer.layers["scene labels"]
    assert np.mean(labels.data == bands % 3 + 1) > 0.99 and labels.units == scene.units

    scene.scale, scene.rotate, scene.affine = (-2, 3), 30, [[1, 0.2, 5], [0, 1, 9], [0, 0, 1]]
    scene.units = strokes.units = "mm"
    strokes.data = strokes_on(2 - bands % 3, length=8)
    strokes.scale, strokes.translate, strokes.rotate, strokes.affine = (-2, 3), (0, 0), 30, scene.affine.affine_matrix
    run(qtbot, widget)
    assert np.mean(labels.data == 3 - bands % 3) > 0.99 and labels.units == scene.units
    for result in (labels, viewer.layers["scene confidence"]):
        assert np.allclose(corners(result, image.shape), corners(scene, image.shape))


def test_strokes_on_any_channel_count(qtbot, viewer, widget):
    image, bands = stripes()
    scene = viewer.add_image(np.stack([image] * 2), name="scene", affine=np.diag([1, 2, -3, 1]))
    drawn = strokes_on(bands % 3, length=8)
    widget.strokes.value = viewer.add_labels(np.stack([drawn * (drawn < 3), drawn * (drawn == 3)]), scale=(1, 2, -3))
    widget.channels_first.value = True
    run(qtbot, widget)
    labels = viewer.layers["scene labels"]
    assert np.mean(labels.data == bands % 3 + 1) > 0.99
    assert np.allclose(corners(labels, image.shape), corners(scene, image.shape))


def test_a_layer_that_was_edited_or_renamed_is_kept(qtbot, viewer, widget):
    viewer.add_image(stripes()[0], name="scene")
    run(qtbot, widget)
    edited = viewer.layers["scene labels"]
    edited.paint((40, 10), 3)
    run(qtbot, widget)
    assert edited.name == "scene labels (edited)" and edited.data[40, 10] == 3
    renamed = viewer.layers["scene labels"]
    assert renamed.data[40, 10] == 1
    renamed.name, widget.classes.value = "three", 2
    run(qtbot, widget)
    assert renamed.data.max() == 3 and viewer.layers["scene labels"].data.max() == 2 and len(viewer.layers) == 5


def test_a_loaded_model_labels_and_its_objects_are_split_and_measured(qtbot, viewer, widget, tmp_path):
    y, x = np.indices((80, 120))
    discs = np.any([np.hypot(y - 40, x - centre) < 12 for centre in (20, 60, 81)], axis=0)
    image = (40 + 160 * discs + np.random.default_rng(0).normal(0, 5, discs.shape)).astype(np.uint8)
    saf_cli.fit(image[:, ::-1], c=2, names=["ground", "cell"]).save(tmp_path / "m.npz")
    viewer.add_image(image, name="scene", scale=(500, -0.5), translate=(0, 100), units=("nm", "um"))
    widget.load_model(tmp_path / "none.npz")
    assert "Error" in widget.status.value and not widget.apply.enabled
    with mock.patch("magicgui.widgets.show_file_dialog", return_value=str(tmp_path / "m.npz")):
        widget.load.native.click()
    run(qtbot, widget, "apply")
    widget.objects_of.value = "cell"
    run(qtbot, widget, "measure")
    assert widget.status.value == "Objects: 2 of cell."
    widget.split.value = True
    run(qtbot, widget, "measure")
    objects = viewer.layers["scene objects"]
    assert objects.data.max() == 3 and np.allclose(objects.features["area"], np.pi * 6**2, rtol=0.06)
    assert set(objects.features["unit"]) == {"µm²"} and np.allclose(
        sorted(objects.features["world_x"]), [59.5, 70, 90], atol=0.5
    )
    widget.table.view.clicked.emit(widget.table.view.model().index(2, 0))
    with mock.patch("magicgui.widgets.show_file_dialog", return_value=str(tmp_path / "objects.csv")):
        widget.table.save.click()
    lines = (tmp_path / "objects.csv").read_text("utf-8-sig").splitlines()
    assert objects.selected_label == 3 and len(lines) == 4 and lines[3].startswith("3,2,cell,")

    viewer.layers["scene labels"].fill((40, 20), 1)
    run(qtbot, widget, "measure")
    assert widget.status.value == "Objects: 2 of cell." and len(objects.features) == 2
    widget.min_size.value = 5000
    run(qtbot, widget, "measure")
    assert widget.status.value == "Objects: 0." and not objects.data.any()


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
    widget.names.value, widget.objects_of.value, widget.min_size.value = "gland,stroma", "gland", 200
    run(qtbot, widget)
    run(qtbot, widget, "measure")
    viewer.layers["tissue objects"].contour = 3
    viewer.window.resize(1400, 900)
    qtbot.wait(200)
    viewer.reset_view()
    shot = viewer.screenshot(
        os.environ.get("SAF_SCREENSHOT", str(tmp_path / "shot.png")), canvas_only=False, flash=False
    )
    viewer.layers["tissue labels"].visible = False
    assert (viewer.screenshot(canvas_only=False, flash=False) != shot).any(axis=-1).mean() > 0.05
