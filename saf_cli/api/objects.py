"""`measure_objects`, and the `Objects` that it and `Segmentation.objects` return."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_geometry, as_numbers, as_picture, read_only
from saf_cli.errors import SafError
from saf_cli.features.layouts import channel_numbers
from saf_cli.io.images.axes import whole_box
from saf_cli.jobs.results.measurements import LabelMaps, growth_for
from saf_cli.legend import Legend
from saf_cli.measure.geometry import Geometry
from saf_cli.measure.measurement import Extras, measure
from saf_cli.measure.objects import objects_by_id
from saf_cli.measure.pieces import Labelled
from saf_cli.measure.populations import statistics_table
from saf_cli.measure.relations import Parents
from saf_cli.measure.tables import Channels, Table, label_columns, labels_named, parse_conditions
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
    cells : ndarray or None
        With `grow`, each pixel's cell, which has the number of its object, or 0.
    parents : dict of ndarray
        With `within`, a row for each parent, with its count, density and shares.
    directions : dict of ndarray
        With `skeleton`, the length of each label's objects in each direction.

    Examples
    --------
    >>> import saf_cli
    >>> objects = saf_cli.segment([[40, 40, 200, 200]], c=2).objects()
    >>> objects.ids[0].tolist(), objects.dropped
    ([0, 0, 1, 1], 0)
    """

    ids: np.ndarray
    table: Table
    dropped: int
    statistics: Table = field(default_factory=dict)
    doubt: str | None = None
    cells: np.ndarray | None = None
    parents: Table = field(default_factory=dict)
    directions: Table = field(default_factory=dict)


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
    instances: bool = False,
    within: ArrayLike | None = None,
    within_names: Mapping[int, str] | None = None,
    grow: float | str | None = None,
    skeleton: bool = False,
    intercept: bool = False,
    keep: str | None = None,
) -> Objects:
    """Find, split and measure the objects in labels from any source, as `saf measure` does.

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
    instances : bool, default False
        Each id is an object and not a class, as in the masks of Cellpose and StarDist.
    within : array_like, optional
        Of the labels' shape. Each id above 0 is a parent, or each piece if there is only one id.
    within_names : mapping of int to str, optional
        The name of each parent, by its id.
    grow : float or str, optional
        Make a cell around each object: by a distance in the unit of `spacing`, or over the label of this name.
    skeleton : bool, default False
        Measure length, width, branches and tortuosity along the centre lines. Implies `diagonal` and `intercept`.
    intercept : bool, default False
        Add each label's mean linear intercept to the statistics.
    keep : str, optional
        Conditions on the columns that an object must meet, as in "circularity>0.7,area<500".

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
    given = numbered = _as_ids(labels, "labels")
    parents = None if within is None else _as_ids(within, "within")
    if parents is not None and parents.shape != given.shape:
        raise SafError(f"within must have the labels' shape {given.shape}, not {parents.shape}")
    if instances and split:
        raise SafError("instances takes each id for one object, which split would undo; leave one out")
    if instances:
        given = (given > 0).view(np.uint8)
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
    of, diagonal = labels_with_objects(objects_of, legend, len(ids)), diagonal or (skeleton and not split)
    maps = LabelMaps(legend, len(ids) + has_ground, [positions], of, split, diagonal, min_size, channels=chosen)
    if instances:
        maps = replace(maps, instances=[numbered.__getitem__], instances_of=(1,), of=(1,))
    geometry, regions = as_geometry(picture, unit), None
    if parents is not None:
        by_id = objects_by_id(_labelled(picture, maps), parents.__getitem__, or_mask=not within_names)
        regions = Parents(by_id, dict(within_names or {}))
    growth = None if grow is None else growth_for(str(grow), geometry, legend, len(ids))
    extras = Extras(regions, growth, skeleton, intercept or skeleton, parse_conditions(() if keep is None else [keep]))
    return objects_in(picture, maps, geometry, headings, extras)


def _as_ids(array: ArrayLike, name: str) -> np.ndarray:
    ids = as_numbers(array, name)
    if ids.dtype.kind == "f" or ids.min(initial=0) < 0:
        raise SafError(f"{name} must hold integers from 0, or booleans")
    return ids


def _listed(given: LabelNames | None) -> list[int | str]:
    return [] if given is None else list(given) if isinstance(given, Iterable) else [given]


def labels_with_objects(given: LabelNames | None, legend: Legend, count: int) -> tuple[int, ...] | None:
    return None if given is None else labels_named(given if isinstance(given, str) else _listed(given), legend, count)


def _labelled(picture: Picture, maps: LabelMaps) -> Labelled:
    readers = maps.labels[0].__getitem__, picture.values.__getitem__
    return Labelled(picture.shape, [whole_box(picture.shape)], *readers, picture.spacing, maps.trusted)


def objects_in(
    picture: Picture, maps: LabelMaps, geometry: Geometry, names: tuple[str, ...] = (), extras: Extras | None = None
) -> Objects:
    """`names` are the channels'. A last label that the legend lacks, as a user's 0 is, gets no row."""
    Range(1).checked("min_size", maps.min_size)
    image, legend, count = _labelled(picture, maps), maps.legend, len(maps.legend.ids) or maps.count
    found = maps.objects(0, image)
    if doubt := "; also, ".join(dict.fromkeys(found.doubts)) or None:
        warn(doubt)
    channels = Channels(picture.channels, picture.channels == 3, names)
    measured = measure(image, found, geometry, legend, count, channels, extras or Extras())
    table = {heading: np.require(column, requirements="W") for heading, column in measured.table.items()}
    totals = label_columns(np.arange(1, count + 1), legend, count) | statistics_table(measured.statistics, count)
    ids = read_only(measured.found.at(image.boxes[0]).view(np.uint32))
    cells = read_only(measured.cells.at(image.boxes[0]).view(np.uint32)) if measured.cells else None
    further = (measured.further.get(key, {}) for key in ("within", "directions"))
    return Objects(ids, table, found.dropped, totals, doubt, cells, *further)
