"""The layers that runs have added. A further run updates one only if the user has left it as it was."""

from typing import Any, NamedTuple

import numpy as np
from napari import Viewer, layers

from saf_cli.napari.world import Grid


class _Shown(NamedTuple):
    """A layer, and what it was given."""

    layer: layers.Layer
    name: str
    data: np.ndarray
    features: Any

    def is_edited(self) -> bool:
        same_table = self.features is None or self.features.equals(self.layer.features)
        return not (same_table and np.array_equal(self.layer.data, self.data))


class ResultLayers:
    def __init__(self, viewer: Viewer) -> None:
        self._viewer, self._shown = viewer, dict[tuple[layers.Image, str], _Shown]()
        viewer.layers.events.removed.connect(self._forget)

    def __contains__(self, layer: layers.Layer) -> bool:
        return any(shown.layer is layer for shown in self._shown.values())

    def _forget(self, event: Any) -> None:
        self._shown = {key: shown for key, shown in self._shown.items() if event.value not in (key[0], shown.layer)}

    def show(self, image: layers.Image, grid: Grid, kind: str, data: np.ndarray, features: Any = None) -> layers.Layer:
        """`kind` is "labels", "objects" or "confidence". A layer that was edited or renamed is the user's from now."""
        earlier = self._shown.pop((image, kind), None)
        is_ours = earlier is not None and earlier.layer.name == earlier.name
        if earlier and is_ours and earlier.is_edited():
            earlier.layer.name, is_ours = f"{earlier.name} (edited)", False
        if earlier and is_ours and earlier.data.ndim == data.ndim:
            layer = earlier.layer
            layer.data = data.copy()
        elif kind == "confidence":
            layer = layers.Image(data.copy(), name=f"{image.name} {kind}", rgb=False, contrast_limits=(0, 1))
            layer.visible = False
        else:
            layer = layers.Labels(data.copy(), name=f"{image.name} {kind}", opacity=0.4 if kind == "labels" else 0.7)
        grid.put(layer)
        if features is not None:
            layer.features = features
        shown = _Shown(layer, layer.name, data, None if features is None else layer.features.copy())
        self._shown[image, kind] = shown
        if layer not in self._viewer.layers:
            self._viewer.add_layer(layer)
            self._shown[image, kind] = shown._replace(name=layer.name)  # napari makes it unique
        return layer
