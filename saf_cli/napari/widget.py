"""The dock widget: pick layers, run in a worker, show the result, save the model."""

import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui import widgets
from napari import Viewer, layers
from napari.qt.threading import create_worker
from qtpy.QtCore import QObject, Qt, Signal

import saf_cli
from saf_cli.errors import explain

_OURS = "saf"  # in the metadata of result layers: the name of their image, and their kind


class _Cancelled(Exception):
    pass


class _Relay(QObject):
    """Carries the worker's progress to the window's thread."""

    advanced = Signal(int)


def _full_size(layer: layers.Layer) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


class SegmentWidget(widgets.Container):
    def __init__(self, napari_viewer: Viewer) -> None:
        self._viewer, self._cancelled, self._relay = napari_viewer, threading.Event(), _Relay()
        self._worker: Any = None
        self._model: saf_cli.Model | None = None
        self.image = widgets.ComboBox(label="Image", choices=lambda _: self._layers(layers.Image))
        self.strokes = widgets.ComboBox(label="Strokes", choices=lambda _: self._layers(layers.Labels), nullable=True)
        self.classes = widgets.SpinBox(label="Classes", value=3, min=1, max=1024, tooltip="Strokes give their own.")
        self.names = widgets.LineEdit(label="Names", tooltip="One for each class, as in pore,matrix,grain.")
        self.channels_first = widgets.CheckBox(text="The first axis holds channels")
        self.start, self.cancel = widgets.PushButton(text="Run"), widgets.PushButton(text="Cancel", enabled=False)
        self.progress = widgets.ProgressBar(label="Progress", max=100)
        self.save = widgets.PushButton(text="Save model…", enabled=False)
        self.status = widgets.Label()
        self.status.native.setWordWrap(True)
        self.status.native.setMinimumHeight(6 * self.status.native.fontMetrics().height())
        self.status.native.setTextFormat(Qt.TextFormat.PlainText)
        inputs = [self.image, self.strokes, self.classes, self.names, self.channels_first]
        super().__init__(widgets=[*inputs, self.start, self.cancel, self.progress, self.save, self.status])
        self.native.layout().addStretch()
        self.start.clicked.connect(self.run)
        self.cancel.clicked.connect(lambda: self._cancelled.set())
        self.save.clicked.connect(self._ask_and_save)
        self.strokes.changed.connect(lambda layer: setattr(self.classes, "enabled", layer is None))
        self._relay.advanced.connect(
            lambda percent: setattr(self.progress, "value", percent), Qt.ConnectionType.QueuedConnection
        )
        for event in (napari_viewer.layers.events.inserted, napari_viewer.layers.events.removed):
            event.connect(self.reset_choices)

    def _layers(self, kind: type[layers.Layer]) -> list[tuple[str, layers.Layer]]:
        return [(one.name, one) for one in self._viewer.layers if isinstance(one, kind) and _OURS not in one.metadata]

    def run(self) -> None:
        image, strokes = self.image.value, self.strokes.value
        if image is None:
            self.status.value = "Open an image first."
            return
        first = self.channels_first.value and not image.rgb
        ndim = image.ndim - first
        options: dict[str, Any] = {"names": self.names.value.strip() or None, "channels_last": image.rgb or first}
        options["spacing"] = np.abs(image.scale[-ndim:]).tolist()
        if strokes is None:
            options["c"] = self.classes.value
        else:
            drawn = np.array(_full_size(strokes))  # a copy, since the user may go on painting
            options["scribbles"] = drawn.max(axis=0) if first and drawn.ndim > ndim else drawn
        self._cancelled.clear()
        self._set_running(True, "Running…")
        self._worker = create_worker(self._segment, _full_size(image), image.rgb, first, options, _start_thread=False)
        self._worker.returned.connect(partial(self._finish, image, strokes))
        self._worker.start()

    def _segment(
        self, data: Any, rgb: bool, channels_first: bool, options: dict[str, Any]
    ) -> saf_cli.Segmentation | str:
        """In the worker: the result, or why there is none."""

        def advance(done: float) -> None:
            if self._cancelled.is_set():
                raise _Cancelled
            self._relay.advanced.emit(round(80 * done))

        try:
            array = np.asarray(data)
            if rgb and array.shape[-1] == 4:  # as the command reads it, so that the model serves there
                array, options["mask"] = array[..., :3], array[..., 3]
            result = saf_cli.segment(
                np.moveaxis(array, 0, -1) if channels_first else array, progress=advance, **options
            )
            _ = result.confidence  # computed here, so that the window does not wait for it
            advance(1)
        except _Cancelled:
            return "Cancelled."
        except Exception as error:
            return f"Error: {explain(error)}."
        return result

    def _finish(self, image: layers.Image, strokes: layers.Labels | None, result: saf_cli.Segmentation | str) -> None:
        if isinstance(result, str):
            self._set_running(False, result)
            return
        self._model = result.model
        selected = self._viewer.layers.selection.active
        self._show(image, "confidence", result.confidence, partial(_add_confidence, self._viewer))
        labels = self._show(image, "labels", result.labels.copy(), partial(self._viewer.add_labels, opacity=0.4))
        if strokes is not None:
            labels.colormap = strokes.colormap
            if strokes in self._viewer.layers:  # back on top, ready for the next stroke
                self._viewer.layers.move(self._viewer.layers.index(strokes), len(self._viewer.layers))
        if selected in self._viewer.layers:
            self._viewer.layers.selection.active = selected
        self._set_running(False, f"{result.clusters} labels. Draw where the confidence is dark, and run again.")
        self.progress.value = 100

    def _show(self, image: layers.Image, kind: str, data: np.ndarray, add: Callable[..., Any]) -> layers.Layer:
        """Update the layer of an earlier run, or add one that lies on the image."""
        tag, axes = (image.name, kind), slice(-data.ndim, None)
        for layer in self._viewer.layers:
            if layer.metadata.get(_OURS) == tag and layer.data.shape == data.shape:
                layer.data = data
                return layer
        place: dict[str, Any] = {"scale": image.scale[axes], "translate": image.translate[axes]}
        if data.ndim == image.ndim:
            place |= {"rotate": image.rotate, "shear": image.shear, "affine": image.affine}
        return add(data, name=f"{image.name} {kind}", metadata={_OURS: tag}, **place)

    def _set_running(self, running: bool, message: str) -> None:
        self.start.enabled, self.cancel.enabled = not running, running
        self.save.enabled = not running and self._model is not None
        self.progress.value, self.status.value = 0, message

    def _ask_and_save(self) -> None:
        if name := widgets.show_file_dialog("w", "Save the model", "model.npz", "saf models (*.npz)"):
            self.save_model(Path(name))

    def save_model(self, path: Path) -> None:
        assert self._model
        try:
            self._model.save(path)
            self.status.value = f"Saved. To use it: saf segment FOLDER --model {path.name}"
        except (saf_cli.SafError, OSError) as error:
            self.status.value = f"Error: {explain(error)}."


def _add_confidence(viewer: Viewer, data: np.ndarray, **place: Any) -> layers.Image:
    return viewer.add_image(data, rgb=False, contrast_limits=(0, 1), visible=False, **place)
