"""Where layers lie in napari's world, which is the only thing that two of them share, and the layers that runs add."""

from typing import Any, NamedTuple

import numpy as np
from napari import Viewer, layers


class Placement(NamedTuple):
    """The spatial axes of a layer, as they lay when it was looked at. `matrix` takes indices and a 1 to the world."""

    shape: tuple[int, ...]
    matrix: np.ndarray
    scale: np.ndarray
    translate: np.ndarray
    units: tuple[Any, ...]

    @classmethod
    def of(cls, layer: layers.Layer, ndim: int) -> "Placement":
        """Of its last `ndim` axes."""
        origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))[-ndim:]
        steps = [np.array(layer.data_to_world(step))[-ndim:] - origin for step in np.eye(layer.ndim)[-ndim:]]
        shape = full_size(layer).shape[: layer.ndim][-ndim:]
        own = (np.array(layer.scale[-ndim:]), np.array(layer.translate[-ndim:]), tuple(layer.units[-ndim:]))
        return cls(shape, _homogeneous(np.column_stack(steps), origin), *own)

    def matrix_in(self, units: tuple[Any, ...]) -> np.ndarray:
        """Like napari, it ignores units that cannot be converted, such as pixels and microns."""
        pairs = zip(self.units, units, strict=True)
        factors = [(1.0 * own).to(unit).magnitude if own.is_compatible_with(unit) else 1.0 for own, unit in pairs]
        return np.diag([*factors, 1.0]) @ self.matrix

    def pixel_size(self) -> tuple[list[float] | None, str | None]:
        """The spacing and its unit. A sheared grid has none, since its areas are no products of its sides."""
        unit = self.units[-1]
        steps = self.matrix_in((unit,) * len(self.shape))[:-1, :-1]
        spacing = np.linalg.norm(steps, axis=0)
        is_length = all(own.is_compatible_with("meter") for own in self.units)
        if not np.isclose(abs(np.linalg.det(steps / spacing)), 1) or (np.allclose(spacing, 1) and not is_length):
            return None, None
        return [float(f"{size:.9g}") for size in spacing], f"{unit:~P}" if is_length else None

    def world_columns(self, table: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The centroids of a table of objects, where napari shows them."""
        axes, unit = "zyx"[-len(self.shape) :], self.units[-1]
        count = len(table["object"])
        world = self.matrix_in((unit,) * len(axes)) @ [*(table[f"centroid_{axis}"] for axis in axes), np.ones(count)]
        columns = {f"world_{axis}": row for axis, row in zip(axes, world, strict=False)}
        return columns | {"world_unit": np.full(count, f"{unit:~P}")}

    def put(self, layer: layers.Layer) -> None:
        """Lay a layer of this shape on the grid. Its affine takes all that scale and translation leave."""
        ndim = len(self.shape)
        layer.rotate, layer.shear = np.eye(ndim), np.eye(ndim)
        layer.scale, layer.translate, layer.units = self.scale, self.translate, self.units
        layer.affine = np.eye(ndim + 1)
        layer.affine = self.matrix @ np.linalg.inv(Placement.of(layer, ndim).matrix)


def full_size(layer: layers.Layer) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def _homogeneous(linear: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return np.vstack([np.column_stack([linear, offset]), np.eye(len(offset) + 1)[-1]])


def resampled(ids: np.ndarray, own: Placement, image: Placement, *, keep_thin: bool) -> np.ndarray:
    """The `ids` of a labels layer at the image's pixels. What is drawn anywhere along a further axis counts.

    With `keep_thin`, a stroke that is thinner than those pixels marks the ones that it lies on.
    """
    from scipy import ndimage

    ndim = len(image.shape)
    ids = ids.reshape(-1, *own.shape).max(axis=0)
    forward = np.linalg.inv(image.matrix) @ own.matrix_in(image.units)
    if own.shape == image.shape and np.allclose(forward, np.eye(ndim + 1), atol=1e-6):
        return ids
    backward = np.linalg.inv(forward)
    found = ndimage.affine_transform(ids, backward[:-1], output_shape=image.shape, order=0, mode="grid-constant")
    if keep_thin:
        drawn = np.argwhere(ids)
        places = np.rint(drawn @ forward[:-1, :-1].T + forward[:-1, -1]).astype(int)
        inside = ((places >= 0) & (places < image.shape)).all(axis=1)
        found[*places[inside].T] = ids[*drawn[inside].T]
    return found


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
    """A further run updates a layer only if the user has left it as it was."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer, self._shown = viewer, dict[tuple[layers.Image, str], _Shown]()
        viewer.layers.events.removed.connect(self._forget)

    def __contains__(self, layer: layers.Layer) -> bool:
        return any(shown.layer is layer for shown in self._shown.values())

    def _forget(self, event: Any) -> None:
        self._shown = {key: shown for key, shown in self._shown.items() if event.value not in (key[0], shown.layer)}

    def show(
        self, image: layers.Image, grid: Placement, kind: str, data: np.ndarray, features: Any = None
    ) -> layers.Layer:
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
