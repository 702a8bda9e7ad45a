"""Segment an array."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Unpack

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api import measurements
from saf_cli.api.arrays import as_picture, read_only
from saf_cli.api.guarded import guarded_fit, guarded_predict, prepare
from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, Trace
from saf_cli.flow.driver import Stop
from saf_cli.legend import Legend
from saf_cli.measure.tables import Table, label_table
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.prototypes import colour_table
from saf_cli.options import OptionKeywords, Options
from saf_cli.picture import Picture
from saf_cli.render.key import Key

if TYPE_CHECKING:
    from saf_cli.api.fit_predict import Model as PublicModel


@dataclass(frozen=True)
class Segmentation:
    """The result of `segment` and `Model.predict`. Its arrays are read-only.

    `labels` run from 1 to `clusters`, darkest prototype first, and are 0 at excluded pixels. `prototypes` has a row,
    or a patch, for each label, in the image's units. `reconstruction` has the image's shape and type. `regions` is
    None unless it was asked for. `stop` is "converged", or "max_steps" if the step limit ended the flow. `trace`
    is that of fitting, and None for a loaded model. `fit` is the share of the variance that the prototypes explain.
    `choice` says what the preset auto has chosen, and `trust` how much each cue counts under scribbles.

    Scribbles keep their own ids. `ids`, `names`, `colours`, `sizes` and `prototypes` list the labels in one order.
    """

    labels: np.ndarray
    prototypes: np.ndarray
    reconstruction: np.ndarray
    regions: np.ndarray | None
    steps: int
    stop: Stop
    options: Options
    trace: Trace | None
    fit: float | None = None
    choice: dict[str, object] | None = None
    trust: dict[str, float] | None = None
    method: str | None = None
    # What the results that are computed on first use need.
    _model: Model | None = field(default=None, repr=False, compare=False)
    _picture: Picture | None = field(default=None, repr=False, compare=False)

    @property
    def clusters(self) -> int:
        return len(self.prototypes)

    @property
    def sizes(self) -> np.ndarray:
        """The number of pixels with each label."""
        return np.bincount(self.labels.ravel(), minlength=self.ids[-1] + 1)[self.ids]

    @property
    def ids(self) -> list[int]:
        return self._legend.all_ids(self.clusters)

    @property
    def names(self) -> list[str] | None:
        return list(self._legend.names) or None

    @property
    def colours(self) -> np.ndarray:
        """Rows of 8-bit RGB."""
        return self._legend.all_colours(self.clusters)

    @functools.cached_property
    def confidence(self) -> np.ndarray:
        """From 0 to 1, in the shape of `labels`. Where it is low, a stroke helps most. Computed on first use."""
        model, picture = self._origin
        with using_threads(None):
            return read_only(model.confidence(picture, self._positions))

    def table(self, unit: str | None = None) -> Table:
        """A column for each heading of `--table`, as `pandas.DataFrame` takes them. `unit` is that of `spacing`."""
        geometry = measurements.geometry(self._origin[1], unit)
        areas = self.sizes * geometry.pixel_areas(np.zeros((1, self.labels.ndim)))
        return label_table(
            self.ids, self._legend.all_names(self.clusters), self.sizes.tolist(), areas.tolist(), geometry.area_unit
        )

    def objects(self, *, min_size: int = 1, split: bool = False, unit: str | None = None) -> measurements.Objects:
        """The connected parts of each label, as `--objects` finds them."""
        return measurements.objects(*self._origin, self._positions, min_size, split, unit)

    def region_table(self) -> Table:
        """The columns of `NAME.regions.csv`."""
        if self.regions is None:
            raise SafError("this result has no regions; ask for them with regions=True")
        return measurements.regions(*self._origin, self._positions, self.regions)

    def overlay(self) -> np.ndarray:
        """The picture `NAME.overlay.png`, as 8-bit RGB or RGBA. Of a volume it shows the middle slice."""
        return measurements.overlay(self._origin[1], self._positions, Key.of(self._legend, self.sizes))

    @property
    def model(self) -> "PublicModel":
        """What labels other images alike, and can be saved."""
        from saf_cli.api.fit_predict import Model as PublicModel

        return PublicModel(self._origin[0])

    @property
    def _positions(self) -> np.ndarray:
        """The labels, counted from 1 whatever their ids."""
        return np.searchsorted([0, *self.ids], self.labels).astype(np.uint16) if self._legend.ids else self.labels

    @property
    def _legend(self) -> Legend:
        return self._model.legend if self._model else Legend()

    @property
    def _origin(self) -> tuple[Model, Picture]:
        if self._model is None or self._picture is None:
            raise SafError("this result was made by hand, and does not know its image; take one from `segment`")
        return self._model, self._picture


def segment(
    image: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    palette: ArrayLike | None = None,
    scribbles: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    regions: bool = False,
    channels_last: bool | None = None,
    spacing: Sequence[float] | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Unpack[OptionKeywords],
) -> Segmentation:
    """Label the pixels of an image or volume by a self-assignment flow.

    image: Y × X, Y × X × C, Z × Y × X or Z × Y × X × C, of any real type. NaN and infinity are excluded.
    mask: the image's spatial shape; zero excludes a pixel.
    palette: colours to assign instead of learning them, one row each, in the image's units.
    scribbles: strokes that say what the classes are: ids in the image's spatial shape, with 0 where nothing is drawn;
        or an RGBA layer, or a painted copy of the image.
    names: one for each label, in the order of their ids.
    regions: also find connected regions.
    channels_last: whether the last axis holds channels. Needed only for three axes: a last one of up to 4 is taken
        for channels, and a longer one is ambiguous.
    spacing: a pixel's size along each spatial axis.
    progress: called with the share of the work that is done.
    options: the flags of `saf segment` that decide the labels: s, neigh, c, preset, sigma, rho, step, weights, kernel,
        landmarks, sketch_power, features, patch, seed, max_steps, space, flatten and channels.

    Raises SafError, a ValueError, for an input or an option that cannot be used.
    """
    with using_threads(threads):
        plain = as_picture(image, mask, channels_last, spacing)
        (picture,), resolved, legend = prepare(
            [plain], options, palette, None if scribbles is None else [scribbles], names
        )
        model, found = guarded_fit([picture], resolved, palette, progress, legend)
        prediction = found[0] if found else guarded_predict(model, picture, None)
        return as_segmentation(model, prediction, picture, np.shape(image), regions)


def as_segmentation(
    model: Model, prediction: Prediction, picture: Picture, shape: tuple[int, ...], regions: bool
) -> Segmentation:
    """`shape` is that of the caller's array."""
    labels, rebuilt, dtype, ids = prediction.labels, prediction.reconstruction, picture.values.dtype, None
    prototypes = model.prototypes_as(dtype)
    if rebuilt is None:
        rebuilt = colour_table(prototypes, dtype).take(labels, axis=0)
    if regions:
        from saf_cli.measure.regions import find_regions  # imports SciPy, which is slow to start

        ids = read_only(find_regions(picture, labels, model.options))
    arrays = (
        read_only(model.ids[labels] if model.legend.ids else labels),
        read_only(prototypes),
        read_only(rebuilt.reshape(shape)),
    )
    return Segmentation(
        *arrays,
        ids,
        prediction.steps,
        prediction.stop,
        model.options,
        model.trace,
        prediction.residuals.fit,
        model.choice,
        model.trust,
        model.plan.method.name,
        model,
        replace(picture, values=picture.values.copy()),  # the caller may reuse the array
    )
