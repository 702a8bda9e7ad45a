"""`measure_objects`, and the `Objects` that it and `Segmentation.objects` return."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_geometry, as_numbers, as_picture, read_only
from saf_cli.errors import SafError
from saf_cli.features.layouts import channel_indices, channel_numbers
from saf_cli.legend import Legend
from saf_cli.measure.populations import statistics_table
from saf_cli.measure.tables import Channels, Table, label_columns, labels_named
from saf_cli.messages import warn
from saf_cli.options import Options, Range
from saf_cli.picture import Picture

LabelNames = int | str | Iterable[int | str]


@dataclass(frozen=True)
class Objects:
    """The objects that `measure_objects` or `Segmentation.objects` has found.

    Attributes
    ----------
    ids : ndarray
        Each pixel's object, counted from 1, or 0.
    table : dict of ndarray
        A row for each object, with the columns of `NAME.objects.csv` except for the input's name.
    dropped : int
        The number of objects that were smaller than `min_size`.
    statistics : dict of ndarray
        A row for each label, with the count, density and diameters that `--table` gains from objects.
    doubt : str or None
        Why the count may be far off, if there is a sign of that.

    Examples
    --------
    >>> import numpy as np
    >>> import saf_cli
    >>> image = np.full((8, 8), 40, np.uint8)
    >>> image[:, 4:] = 200
    >>> objects = saf_cli.segment(image, c=2).objects()
    >>> objects.ids[0].tolist(), objects.dropped
    ([0, 0, 0, 0, 1, 1, 1, 1], 0)
    """

    ids: np.ndarray
    table: Table
    dropped: int
    statistics: Table = field(default_factory=dict)
    doubt: str | None = None


def measure_objects(
    labels: ArrayLike,
    image: ArrayLike,
    *,
    objects_of: LabelNames | None = None,
    split: bool = False,
    diagonal: bool = False,
    min_size: int = 1,
    mask: ArrayLike | None = None,
    spacing: Sequence[float] | None = None,
    unit: str | None = None,
    names: Mapping[int, str] | None = None,
    channel_names: Sequence[str] | None = None,
    channels: Sequence[int | str] | None = None,
) -> Objects:
    """Find, split and measure the objects in labels from any source, as `--objects` does.

    Parameters
    ----------
    labels : array_like
        Y × X or Z × Y × X whole numbers, or booleans. 0 is ground, and has no objects.
    image : array_like
        Of the same shape, or with channels as a further, last axis.
    objects_of : int, str or a list of them, optional
        The ids or names of the labels that have objects, or "all". By default all but the ground do.
    split : bool, default False
        Separate objects that touch. They may then reach beyond their label's pixels, but none is added where the
        labels have none.
    diagonal : bool, default False
        Pixels that share only a corner are connected too.
    min_size : int, default 1
        Objects of fewer pixels are dropped.
    mask : array_like, optional
        Pixels where it is zero are left out, as those are where the image is NaN. Objects beside them count as cut.
    spacing : sequence of float, optional
        A pixel's size along each spatial axis.
    unit : str, optional
        The name of the unit of `spacing`, such as "µm".
    names : mapping of int to str, optional
        The name of each label, by its id.
    channel_names : sequence of str, optional
        One for each channel, for the headings of the table.
    channels : sequence of int or str, optional
        The channels that `split` looks at, by name or by number from 1. The others are only measured.

    Returns
    -------
    Objects
        Each pixel's object, a table of measurements, and each label's count and sizes.

    Examples
    --------
    >>> import numpy as np
    >>> import saf_cli
    >>> image = np.zeros((20, 20))
    >>> image[5:9, 5:15] = 7
    >>> objects = saf_cli.measure_objects(image > 0, image, spacing=(0.5, 0.5), unit="µm")
    >>> objects.table["feret_min"].tolist(), objects.table["sum"].tolist(), objects.statistics["count"].tolist()
    ([2.0], [280.0], [1.0])
    """
    given = as_numbers(labels, "labels")
    if given.dtype.kind == "f" or given.min(initial=0) < 0:
        raise SafError("labels must hold integers from 0, or booleans")
    values = as_numbers(image, "image")
    if given.shape not in (values.shape, values.shape[:-1]):
        raise SafError(f"image must have the labels' shape {given.shape}, then any channels, not {values.shape}")
    picture = as_picture(image, mask, values.ndim > given.ndim, spacing)
    if channel_names is not None and len(channel_names) != picture.channels:
        raise SafError(f"channel_names must have a name for each of the {picture.channels} channel(s)")
    if names is not None and not (isinstance(names, Mapping) and all(isinstance(id_, Integral) for id_ in names)):
        raise SafError("names must map the labels' ids to text, as in {1: 'pore'}")
    # A label that is asked for may be missing from this image. It then has no objects.
    asked = [one for one in _listed(objects_of) if isinstance(one, Integral)]
    ids = sorted({*np.unique(given).tolist(), *map(int, asked), *(names or ())} - {0}) or [1]
    legend = Legend(tuple(ids), tuple(names.get(id_, "") for id_ in ids) if names else ())
    ground = len(ids) + 1  # within the package, 0 means excluded
    positions = (np.where(given > 0, np.searchsorted(ids, given) + 1, ground) * picture.mask).astype(np.uint32)
    has_ground = bool((positions == ground).any())
    if objects_of is None and has_ground:
        objects_of = ids
    headings, chosen = tuple(channel_names or ()), Options.resolve(channels=channels).channels
    chosen = chosen and channel_numbers(chosen, picture.channels, headings)
    choices = Choices(objects_of, split, diagonal, min_size, unit, chosen, headings, trusted=True, unlisted=has_ground)
    return objects_in(picture, positions, legend, len(ids), choices)


def _listed(given: LabelNames | None) -> list[int | str]:
    return [] if given is None else list(given) if isinstance(given, Iterable) else [given]


@dataclass(frozen=True)
class Choices:
    """The arguments of these names in `measure_objects`. Labels that a user hands in are `trusted`. Their 0 is
    a further, `unlisted` label."""

    objects_of: LabelNames | None
    split: bool
    diagonal: bool
    min_size: int
    unit: str | None
    channels: Sequence[int | str] | None = None
    channel_names: tuple[str, ...] = ()
    trusted: bool = False
    unlisted: bool = False


def objects_in(picture: Picture, labels: np.ndarray, legend: Legend, count: int, choices: Choices) -> Objects:
    """`labels` run from 1, and the first `count` are the legend's."""
    from saf_cli.measure.measurement import measure  # these import SciPy, which is slow to start
    from saf_cli.measure.objects import find_objects
    from saf_cli.measure.pieces import Labelled

    Range(1).checked("min_size", choices.min_size)
    given, geometry = choices.objects_of, as_geometry(picture, choices.unit)
    of = None if given is None else labels_named(given if isinstance(given, str) else _listed(given), legend, count)
    boxes = [tuple(slice(0, length) for length in labels.shape)]
    image = Labelled(
        labels.shape, boxes, labels.__getitem__, picture.values.__getitem__, picture.spacing, choices.trusted
    )
    chosen = channel_indices(choices.channels, picture.channels)
    found = find_objects(image, count + choices.unlisted, choices.min_size, choices.split, of, choices.diagonal, chosen)
    if doubt := "; also, ".join(dict.fromkeys(found.doubts)) or None:
        warn(doubt)
    channels = Channels(picture.channels, picture.channels == 3, choices.channel_names)
    measured = measure(image, found, geometry, legend, count, channels)
    table = {heading: np.require(column, requirements="W") for heading, column in measured.table.items()}
    totals = label_columns(np.arange(1, count + 1), legend, count) | statistics_table(measured.statistics, count)
    return Objects(read_only(found.numbers[found.ids].view(np.uint32)), table, found.dropped, totals, doubt)
