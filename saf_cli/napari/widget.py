"""The dock widget: pick layers, segment and measure in a worker, and show the results."""

import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from magicgui import widgets
from napari import Viewer, layers
from napari.qt.threading import create_worker
from qtpy.QtCore import QObject, Qt, Signal

import saf_cli
from saf_cli.napari.layers import Placement, ResultLayers, full_size, resampled
from saf_cli.napari.table import ObjectTable

_NAMES = "saf names"  # in the metadata of a layer of labels: the name of each id
_MOST_LISTED = 6
_MODELS = "saf models (*.npz)"


class _Cancelled(Exception):
    pass


class _Relay(QObject):
    """Carries the worker's progress to the window's thread."""

    advanced = Signal(int)


class _Image(NamedTuple):
    """The chosen layer, as it was when a button was pressed."""

    layer: layers.Image
    data: Any
    grid: Placement
    channels_first: bool

    def read(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The values with any channels last, and the mask."""
        array = np.asarray(self.data)
        if self.channels_first:
            return np.moveaxis(array, 0, -1), None
        if self.layer.rgb and array.shape[-1] == 4:  # as the command reads it, so that a model serves both
            return array[..., :3], array[..., 3]
        return array, None

    def copy_of(self, labels: layers.Labels, *, keep_thin: bool) -> Callable[[], np.ndarray]:
        """Copies at once, since the user may go on painting. The worker then lays the copy on the image."""
        ndim = len(self.grid.shape)
        if labels.ndim < ndim:
            raise saf_cli.SafError(f"{labels.name} is flat, but the image is a volume; draw on a layer with its axes")
        return partial(
            resampled, np.array(full_size(labels)), Placement.of(labels, ndim), self.grid, keep_thin=keep_thin
        )


class SegmentWidget(widgets.Container):
    def __init__(self, napari_viewer: Viewer) -> None:
        self._viewer, self._cancelled, self._relay = napari_viewer, threading.Event(), _Relay()
        self._results = ResultLayers(napari_viewer)
        self._worker: Any = None
        self._model: saf_cli.Model | None = None
        self._last: tuple[_Image, saf_cli.Segmentation] | None = None
        self.table: ObjectTable | None = None
        self.image = widgets.ComboBox(label="Image", choices=lambda _: self._own_layers(layers.Image))
        self.channels_first = widgets.CheckBox(text="The first axis holds channels")
        self.strokes = widgets.ComboBox(
            label="Strokes", choices=lambda _: self._own_layers(layers.Labels), nullable=True
        )
        self.classes = widgets.SpinBox(label="Classes", value=3, min=1, max=1024, tooltip="Strokes give their own.")
        self.names = widgets.LineEdit(label="Names", tooltip="One for each class, as in pore,matrix,grain.")
        self.pretrained = widgets.CheckBox(
            text="Use the pretrained network", tooltip="For classes that differ by what they are. It takes longer."
        )
        self.start = _button("Run", self.run)
        self.load, self.save = _button("Load…", self._ask_and_load), _button("Save…", self._ask_and_save)
        self.apply = _button("Apply", self.apply_model, "Label the image with the model that was loaded or learned.")
        model = widgets.Container(widgets=[self.load, self.apply, self.save], layout="horizontal", label="Model")
        model.margins = (0, 0, 0, 0)
        self.measured = widgets.ComboBox(label="Labels", choices=lambda _: self._layers(layers.Labels))
        self.objects_of = widgets.LineEdit(label="Objects of", tooltip="Ids or names, as in 2,pore. Empty means all.")
        self.min_size = widgets.SpinBox(label="Least pixels", value=1, min=1, max=10**9)
        self.split = widgets.CheckBox(text="Split objects that touch")
        self.measure = _button("Measure", self.measure_objects)
        self.progress, self.cancel = widgets.ProgressBar(label="Progress", max=100), _button("Cancel", self._cancel)
        self.status = widgets.Label()
        self.status.native.setWordWrap(True)
        self.status.native.setMinimumHeight(5 * self.status.native.fontMetrics().height())
        self.status.native.setTextFormat(Qt.TextFormat.PlainText)
        segmenting = [self.image, self.channels_first, self.strokes, self.classes, self.names, self.pretrained]
        measuring = [self.measured, self.objects_of, self.min_size, self.split, self.measure]
        super().__init__(widgets=[*segmenting, self.start, model, *measuring, self.progress, self.cancel, self.status])
        self.native.layout().addStretch()
        self._set_running(False, "")
        self.strokes.changed.connect(lambda layer: setattr(self.classes, "enabled", layer is None))
        self._relay.advanced.connect(
            lambda percent: setattr(self.progress, "value", percent), Qt.ConnectionType.QueuedConnection
        )
        for event in (napari_viewer.layers.events.inserted, napari_viewer.layers.events.removed):
            event.connect(self.reset_choices)

    def _layers(self, kind: type[layers.Layer]) -> list[tuple[str, layers.Layer]]:
        return [(one.name, one) for one in self._viewer.layers if isinstance(one, kind)]

    def _own_layers(self, kind: type[layers.Layer]) -> list[tuple[str, layers.Layer]]:
        return [(name, one) for name, one in self._layers(kind) if one not in self._results]

    def run(self) -> None:
        strokes = self.strokes.value

        def prepare(image: _Image) -> Callable[[], saf_cli.Segmentation]:
            features = "pretrained" if self.pretrained.value else "pixels"
            segment = partial(saf_cli.segment, names=self.names.value.strip() or None, features=features)
            if strokes is None:
                return partial(self._segment, image, partial(segment, c=self.classes.value))
            drawn = image.copy_of(strokes, keep_thin=True)
            return lambda: self._segment(image, partial(segment, scribbles=drawn()))

        self._start(prepare, partial(self._show_labels, strokes))

    def apply_model(self) -> None:
        assert self._model
        predict = self._model.predict
        self._start(lambda image: partial(self._segment, image, predict), partial(self._show_labels, None))

    def measure_objects(self) -> None:
        labels, last = self.measured.value, self._last
        choices: dict[str, Any] = {"objects_of": self.objects_of.value.strip() or None, "split": self.split.value}
        choices["min_size"] = self.min_size.value

        def prepare(image: _Image) -> Callable[[], Any]:
            if labels is None:
                raise saf_cli.SafError("there are no labels to measure; run first")
            drawn, names = image.copy_of(labels, keep_thin=False), labels.metadata.get(_NAMES)
            return lambda: _objects(image, drawn(), names, last, choices)

        self._start(prepare, self._show_objects)

    def _start(self, prepare: Callable[[_Image], Callable[[], Any]], show: Callable[[_Image, Any], str]) -> None:
        """`prepare` looks at the layers and returns the worker's task. `show` takes its result and returns a status."""
        if (layer := self.image.value) is None:
            self.status.value = "Open an image first."
            return
        first = self.channels_first.value and not layer.rgb
        try:
            if layer.ndim - first not in (2, 3):
                raise saf_cli.SafError(f"{layer.name} has {layer.ndim - first} spatial axes; pick an image or a volume")
            image = _Image(layer, full_size(layer), Placement.of(layer, layer.ndim - first), first)
            task = prepare(image)
        except saf_cli.SafError as error:
            self.status.value = _explained(error)
            return
        self._cancelled.clear()
        self._set_running(True, "Running…")
        self._worker = create_worker(_outcome, task, _start_thread=False)
        self._worker.returned.connect(partial(self._finish, image, show))
        self._worker.start()

    def _segment(self, image: _Image, label: Callable[..., saf_cli.Segmentation]) -> saf_cli.Segmentation:
        """In the worker."""

        def advance(done: float) -> None:
            if self._cancelled.is_set():
                raise _Cancelled
            self._relay.advanced.emit(round(80 * done))

        (values, mask), (spacing, _) = image.read(), image.grid.pixel_size()
        has_channels = values.ndim > len(image.grid.shape)
        result = label(values, mask=mask, channels_last=has_channels, spacing=spacing, progress=advance)
        _ = result.confidence  # computed here, so that the window does not wait for it
        return result

    def _finish(self, image: _Image, show: Callable[[_Image, Any], str], outcome: Any) -> None:
        if self._cancelled.is_set() or isinstance(outcome, str):
            self._set_running(False, "Cancelled." if self._cancelled.is_set() else outcome)
            return
        message = ""
        try:
            message = show(image, outcome)
        finally:
            self._set_running(False, message)
        self.progress.value = 100

    def _show_labels(self, strokes: layers.Labels | None, image: _Image, result: saf_cli.Segmentation) -> str:
        self._model, self._last = result.model, (image, result)
        selected = self._viewer.layers.selection.active
        self._results.show(image.layer, image.grid, "confidence", result.confidence)
        labels = self._results.show(image.layer, image.grid, "labels", result.labels)
        labels.metadata[_NAMES] = dict(zip(result.ids, result.names or (), strict=False))
        colours = dict(zip(result.ids, result.colours / 255, strict=True))
        labels.colormap = {None: "white", 0: "transparent", **colours} if strokes is None else strokes.colormap
        if strokes in self._viewer.layers:  # back on top, ready for the next stroke
            self._viewer.layers.move(self._viewer.layers.index(strokes), len(self._viewer.layers))
        if selected in self._viewer.layers:
            self._viewer.layers.selection.active = selected
        self.reset_choices()
        self.measured.value = labels
        advice = f"Check them: {result.doubt}" if result.doubt else "Draw where the confidence is dark, and run again"
        return f"{result.clusters} labels. {advice}."

    def _show_objects(self, image: _Image, objects: Any) -> str:
        table = objects.table | image.grid.world_columns(objects.table)
        layer = self._results.show(image.layer, image.grid, "objects", objects.ids, {"index": table["object"], **table})
        if self.table is not None:
            with suppress(LookupError, RuntimeError):  # the user has closed it
                self._viewer.window.remove_dock_widget(self.table)
        self.table = ObjectTable(layer)
        self._viewer.window.add_dock_widget(self.table, name=layer.name, area="bottom")
        counts = Counter(name or id_ for id_, name in zip(table["label"].tolist(), table["name"].tolist(), strict=True))
        listed = ", ".join(f"{count:,} of {label}" for label, count in counts.items())
        return f"Objects: {listed if 0 < len(counts) <= _MOST_LISTED else counts.total()}."

    def _set_running(self, running: bool, message: str) -> None:
        self.start.enabled = self.load.enabled = self.measure.enabled = not running
        self.save.enabled = self.apply.enabled = not running and self._model is not None
        self.cancel.enabled, self.progress.value, self.status.value = running, 0, message

    def _cancel(self) -> None:
        self._cancelled.set()

    def _ask_and_load(self) -> None:
        if name := widgets.show_file_dialog("r", "Load a model", None, _MODELS):
            self.load_model(Path(name))

    def load_model(self, path: Path) -> None:
        try:
            self._model = saf_cli.load(path)
        except (saf_cli.SafError, OSError) as error:
            self.status.value = _explained(error)
        else:
            self._set_running(False, f"{path.name} has {len(self._model.prototypes)} labels. Apply it to the image.")

    def _ask_and_save(self) -> None:
        if name := widgets.show_file_dialog("w", "Save the model", "model.npz", _MODELS):
            self.save_model(Path(name))

    def save_model(self, path: Path) -> None:
        assert self._model
        try:
            self._model.save(path)
            self.status.value = f"Saved. To use it: saf segment FOLDER --model {path.name}"
        except (saf_cli.SafError, OSError) as error:
            self.status.value = _explained(error)


def _button(text: str, action: Callable[[], None], tooltip: str | None = None) -> widgets.PushButton:
    button = widgets.PushButton(text=text, tooltip=tooltip)
    button.clicked.connect(action)
    return button


def _objects(
    image: _Image,
    labels: np.ndarray,
    names: dict[int, str] | None,
    last: tuple[_Image, saf_cli.Segmentation] | None,
    choices: dict[str, Any],
) -> Any:
    """The last run's own result also knows the strokes, from which splitting learns the objects' size."""
    (values, mask), (spacing, unit) = image.read(), image.grid.pixel_size()
    is_same_image = last and last[0].data is image.data and last[0].grid.pixel_size()[0] == spacing
    if last and is_same_image and np.array_equal(last[1].labels, labels):
        return last[1].objects(unit=unit, **choices)
    if names is not None:  # saf's own labels, in which 0 is excluded
        mask = labels
    return saf_cli.measure_objects(
        labels, values, mask=mask, spacing=spacing, unit=unit, names=names or None, **choices
    )


def _outcome(task: Callable[[], Any]) -> Any:
    """The task's result, or why there is none."""
    try:
        return task()
    except Exception as error:
        return _explained(error)


def _explained(error: Exception) -> str:
    return f"Error: {error}." if isinstance(error, saf_cli.SafError | OSError) else f"Error: {error!r}."
