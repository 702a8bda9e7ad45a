"""What `segment`, `fit` and `load` return: a Segmentation and a Model, each of which can give the other."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_geometry, as_picture, read_only
from saf_cli.api.running import request_for, segment_array
from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.features.overlays.places import Overlays
from saf_cli.flow.callbacks import Progress, Trace
from saf_cli.flow.driver import Stop
from saf_cli.jobs.request import Classes
from saf_cli.jobs.results.measurements import LabelMaps
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.prediction import Result
from saf_cli.legend import Legend
from saf_cli.measure import tables
from saf_cli.measure.tables import Channels
from saf_cli.models import contract, store
from saf_cli.models.pixels.extractors.cues import caching_cues
from saf_cli.models.transfer import with_adapt
from saf_cli.options import Options
from saf_cli.picture import Picture
from saf_cli.render.colours import Display, display_steps
from saf_cli.render.text import Key

if TYPE_CHECKING:
    from saf_cli.api.objects import LabelNames, Objects


@dataclass(frozen=True)
class Segmentation:
    """The result of `segment` and of `Model.predict`. Its arrays are read-only.

    `ids`, `names`, `colours`, `sizes` and `prototypes` all list the labels in the same order.

    Attributes
    ----------
    labels : ndarray
        Each pixel's label, from 1 for the darkest class to `clusters`, and 0 at excluded pixels. Classes from scribbles
        keep the ids that they were drawn with.
    prototypes : ndarray
        The typical colour or patch of each label, in the image's units.
    reconstruction : ndarray
        The image redrawn from the prototypes, in its own shape and type.
    regions : ndarray or None
        An id for each connected region, if they were asked for.
    steps : int
        The number of steps that the flow took.
    stop : str
        Why the flow ended: "converged" if the labels had settled, "schedule" if its set number of steps ended before
        that, which is no fault, or "max_steps" if it reached the step limit.
    options : Options
        All options of the run, with the defaults filled in. `segment(image, **options)` repeats it.
    trace : Trace or None
        How the labels' shares and their uncertainty changed at each step of fitting. None for a loaded model.
    fit : float or None
        The share of the image's variance that the prototypes explain.
    choice : dict or None
        What the preset auto has chosen for this image.
    trust : dict or None
        With scribbles, how much each cue, such as colour or texture, counts.
    method : str
        Which method ran: "planar", "guided", "gaussian", "paper" or "patches".
    adaptation : dict or None
        From `Model.predict`, the `gain` and `offset` of each channel that the classes have followed.
    doubt : str or None
        Why the labels may be wrong, if there is a sign of that.
    outliers : float
        The share of the pixels that belong to no class, such as those of dust. They have the nearest label, and
        a confidence of 0.
    runner_up : int or None
        With `c="auto"`, the next best number of classes. The chosen one is `options.c`.
    overlays : float
        The share of the pixels that were drawn over the image, such as a scale bar's, and so have label 0.
    expected_accuracy : float or None
        The mean of `confidence`: the share of the pixels that are likely to be right. None for patches, and for
        more than 8 labels without strokes.

    Examples
    --------
    >>> import saf_cli
    >>> result = saf_cli.segment([[40, 40, 200, 200]], c=2, names=["pore", "grain"])
    >>> result.ids, result.names, result.sizes.tolist()
    ([1, 2], ['pore', 'grain'], [2, 2])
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
    adaptation: dict[str, object] | None = None
    doubt: str | None = None
    outliers: float = 0.0
    runner_up: int | None = None
    overlays: float = 0.0
    expected_accuracy: float | None = None
    # What the results that are computed on first use need.
    _model: contract.Model | None = field(default=None, repr=False, compare=False)
    _picture: Picture | None = field(default=None, repr=False, compare=False)
    _overlays: Overlays | None = field(default=None, repr=False, compare=False)
    _shared: bool = field(default=False, repr=False, compare=False)  # the classes were drawn, or learned elsewhere

    @property
    def clusters(self) -> int:
        """The number of labels."""
        return len(self.prototypes)

    @property
    def sizes(self) -> np.ndarray:
        """The number of pixels with each label."""
        return np.bincount(self.labels.ravel(), minlength=self.ids[-1] + 1)[self.ids]

    @property
    def ids(self) -> list[int]:
        """The value that each label has in `labels`."""
        return self._legend.all_ids(self.clusters)

    @property
    def names(self) -> list[str] | None:
        """The name of each label, or None if they have no names."""
        return list(self._legend.names) or None

    @property
    def colours(self) -> np.ndarray:
        """The colour in which pictures show each label, as rows of 8-bit RGB."""
        return self._legend.all_colours(self.clusters)

    @functools.cached_property
    def confidence(self) -> np.ndarray:
        """The probability that each pixel's label is right, computed on first use. Strokes help where it is low."""
        model, picture = self._origin
        with using_threads(None), caching_cues():
            return read_only(model.confidence(picture, self._positions))

    def table(self, unit: str | None = None) -> tables.Table:
        """Measure the area of each label.

        Parameters
        ----------
        unit : str, optional
            The name of the unit in which `spacing` was given, such as "µm".

        Returns
        -------
        dict of ndarray
            A row for each label, with the columns that `--table` writes. `pandas.DataFrame` takes it as it is.

        Examples
        --------
        >>> import saf_cli
        >>> saf_cli.segment([[40, 40, 200, 200]], c=2, spacing=(0.5, 0.5)).table("µm")["area"].tolist()
        [0.5, 0.5]
        """
        geometry = as_geometry(self._origin[1], unit)
        areas = self.sizes * geometry.pixel_areas(np.zeros((1, self.labels.ndim)))
        names = self._legend.all_names(self.clusters)
        return tables.label_table(self.ids, names, self.sizes.tolist(), areas.tolist(), geometry.area_unit)

    def objects(
        self,
        *,
        min_size: int = 1,
        split: bool = False,
        unit: str | None = None,
        objects_of: "LabelNames | None" = None,
        diagonal: bool = False,
    ) -> "Objects":
        """Find and measure the connected parts of each label, as `--objects` does.

        Parameters
        ----------
        min_size, unit, objects_of, diagonal
            As for `measure_objects`.
        split : bool, default False
            Separate objects that touch. They may then reach beyond their label's pixels.

        Returns
        -------
        Objects
            Each pixel's object, and a table of measurements.

        Examples
        --------
        >>> import saf_cli
        >>> saf_cli.segment([[40, 40, 200, 200]], c=2).objects(min_size=2).table["pixels"].tolist()
        [2]
        """
        from saf_cli.api.objects import labels_with_objects, objects_in  # imports SciPy, which is slow to start

        picture, of = self._origin[1], labels_with_objects(objects_of, self._legend, self.clusters)
        rules = of, split, diagonal, min_size, self._shared, self.options.channels
        maps = LabelMaps(self._legend, self.clusters, [self._positions], *rules)
        return objects_in(picture, maps, as_geometry(picture, unit))

    def region_table(self) -> tables.Table:
        """Measure the connected regions, which must have been asked for with `regions=True`.

        Returns
        -------
        dict of ndarray
            A row for each region, with the columns of `NAME.regions.csv`.

        Examples
        --------
        >>> import saf_cli
        >>> saf_cli.segment([[40] * 4 + [200] * 4] * 8, c=2, regions=True).region_table()["area"].tolist()
        [32, 32]
        """
        if self.regions is None:
            raise SafError("this result has no regions; ask for them with regions=True")
        from saf_cli.measure.regions import region_table  # imports SciPy, which is slow to start

        picture = self._origin[1]
        channels = Channels(picture.channels, picture.channels == 3)
        return region_table(picture, self._positions, self.regions, self._legend, self.clusters, channels)[1]

    def overlay(self) -> np.ndarray:
        """Draw the labels over the image, as in `NAME.overlay.png`. Of a volume it shows the middle slice.

        Returns
        -------
        ndarray
            A picture in 8-bit RGB or RGBA.

        Examples
        --------
        >>> import saf_cli
        >>> saf_cli.segment([[40, 40, 200, 200]], c=2).overlay().dtype
        dtype('uint8')
        """
        from saf_cli.render.overlay import overlay  # imports Pillow, which is slow to start

        picture, labels = self._origin[1], self._positions
        overview = picture.crop(tuple(slice(0, None, step) for step in display_steps(picture.shape)))
        plane = (len(labels) // 2,) if labels.ndim == 3 else ()
        shown = Display.of(overview, picture.channels == 3)(picture.values[plane])
        left_out = self._overlays.covers()[plane] if self._overlays else None
        return overlay(shown, labels[plane], Key.of(self._legend, self.sizes), left_out=left_out)

    @property
    def model(self) -> "Model":
        """The model behind this result. It can be saved, and can label other images in the same way."""
        return Model(self._origin[0])

    @property
    def _positions(self) -> np.ndarray:
        """The labels, counted from 1 whatever their ids."""
        return np.searchsorted([0, *self.ids], self.labels).astype(np.uint16) if self._legend.ids else self.labels

    @property
    def _legend(self) -> Legend:
        return self._model.legend if self._model else Legend()

    @property
    def _origin(self) -> tuple[contract.Model, Picture]:
        if self._model is None or self._picture is None:
            raise SafError("this result was made by hand, and does not know its image; take one from `segment`")
        return self._model, self._picture


class Model:
    """What `fit` has learned, or `load` has read. A label means the same in every image that the model labels.

    Examples
    --------
    >>> import saf_cli
    >>> saf_cli.segment([[40, 40, 200, 200]], c=2).model
    <saf_cli.Model of pixels with 2 labels>
    """

    def __init__(self, fitted: contract.Model) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        return f"<saf_cli.Model of {self.options.features} with {len(self.prototypes)} labels>"

    @property
    def prototypes(self) -> np.ndarray:
        """The typical colour or patch of each label, darkest first, in the units of the first image of `fit`."""
        return read_only(self._fitted.prototypes)

    @property
    def names(self) -> list[str] | None:
        """The name of each label, in the order of `prototypes`, or None if they have no names."""
        return list(self._fitted.legend.names) or None

    @property
    def options(self) -> Options:
        """All options that the model was fitted with, with the defaults filled in."""
        return self._fitted.options

    def predict(
        self,
        image: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        adapt: str | None = None,
        overlays: str | None = None,
        regions: bool = False,
        channels_last: bool | None = None,
        spacing: Sequence[float] | None = None,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> Segmentation:
        """Label an image with the classes that the model has learned.

        Parameters
        ----------
        image : array_like
            With the same channels as the images that the model was fitted to. A model of pixels that was fitted to
            grey or to colour also takes the other.
        adapt : {"auto", "on", "off"}, optional
            Whether the classes follow this image's exposure. By default, as the model was fitted.
        overlays : {"exclude", "keep"}, optional
            Whether scale bars, captions, frames and padding get label 0. By default, as the model was fitted.
        mask, regions, channels_last, spacing, threads, progress
            As for `segment`.

        Returns
        -------
        Segmentation
            It lists all of the model's labels, even those that no pixel has.

        Warns
        -----
        UserWarning
            If the result is in doubt. The reason is also in its `doubt`.

        Examples
        --------
        >>> import saf_cli
        >>> saf_cli.segment([[40, 40, 200, 200]], c=2).model.predict([[200, 200, 40, 40]]).labels.tolist()
        [[2, 2, 1, 1]]
        """
        picture = as_picture(image, mask, channels_last, spacing)
        with using_threads(threads):
            options = self.options if overlays is None else replace(self.options, overlays=overlays)
            model = with_adapt(replace(self._fitted, options=options), adapt)
            scene, result = segment_array(request_for([picture], Classes.of(model)), progress)
            return as_segmentation(scene, result, np.shape(image), regions, shared=bool(model.reference))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `saf segment --model` and `load` can read. `load` has an example.

        Parameters
        ----------
        path : str or path-like
            Where to write. An older model there is replaced, but any other file is an error.
        """
        store.save(self._fitted, Path(path))


def as_segmentation(scene: Scene, result: Result, shape: tuple[int, ...], regions: bool, shared: bool) -> Segmentation:
    """The public form of a result. `shape` is that of the caller's array."""
    model, mosaic, (picture,), ids = result.model, result.mosaic, scene.read_all(), None
    labels = mosaic.labels[0]
    if regions:
        from saf_cli.measure.regions import find_regions  # imports SciPy, which is slow to start

        ids = read_only(find_regions(picture, labels, model.file_options))
    return Segmentation(
        labels=read_only(model.ids[labels] if model.legend.ids else labels),
        prototypes=read_only(model.prototypes_as(picture.values.dtype)),
        reconstruction=read_only(mosaic.reconstruction[0][()].reshape(shape)),
        regions=ids,
        steps=mosaic.steps,
        stop=mosaic.stop,
        options=model.file_options,
        trace=model.trace,
        fit=mosaic.residuals.fit,
        choice=model.choice,
        trust=model.trust,
        method=model.plan.method.name,
        adaptation=result.verdict["adaptation"],
        doubt=scene.remarks.in_doubt,
        outliers=mosaic.outlier_share,
        runner_up=model.runner_up,
        overlays=scene.overlaid,
        expected_accuracy=mosaic.residuals.accuracy,
        _model=model,
        # A copy, since the caller may reuse the array.
        _picture=replace(picture, values=picture.values.copy(), adaptation=result.transfers[0].adaptation),
        _overlays=scene.overlays.get(0),
        _shared=shared,
    )
