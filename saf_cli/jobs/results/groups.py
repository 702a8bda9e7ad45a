"""The groups of a batch side by side: a table of their means, and a picture. The image is the unit, not the object."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from saf_cli.files.replacement import Record, replace_changed, work_folder
from saf_cli.io.spreadsheet import write_tables
from saf_cli.io.write import write_png
from saf_cli.jobs.inputs import Outcome
from saf_cli.jobs.results.batch_summary import label_tables
from saf_cli.jobs.results.batch_tables import beside
from saf_cli.render.plots import Comparison, group_chart
from saf_cli.render.text import title

_HEADINGS = ("group", "frame", "label", "name", "measure", "images", "mean", "sd", "ci95_low", "ci95_high", "unit")
_NO_MEASURES = ("label", "pixels", "frame", "objects", "expected_accuracy")
_SHOWN = ("per_parent", "length_density", "density", "share")  # the picture has the first of these that a label has
_MOST_CHARTS = 4

Key = tuple[int, str, str, int, str, str]  # label, name, measure, frame, group and unit


def write_groups(table: Path, outcomes: Sequence[Outcome]) -> None:
    """Beside the batch's `table`. One image has no companions, and one group no picture."""
    groups, path = _groups(outcomes), beside(table, "groups")
    values, sizes = defaultdict[Key, list[float]](list), defaultdict(list)
    for index, frame, columns in label_tables(outcomes):
        summary, group = outcomes[index].summary, groups[index]
        for row, label in enumerate(zip(summary["ids"], columns["name"], strict=True)):
            for measure, column in columns.items():
                if column.dtype.kind == "f" and measure not in _NO_MEASURES and np.isfinite(column[row]):
                    values[*label, measure, frame + 1, group, _unit(measure, columns["unit"][row])].append(column[row])
            if not frame and "size_quantiles" in summary and (diameters := summary["size_quantiles"][row]):
                sizes[*label, group, columns["length_unit"][row]].append((diameters, columns["count"][row]))
    with work_folder(path.parent) as folder:
        picture, moves = path.with_suffix(".png"), {}
        if len(set(groups)) > 1 and values:
            write_png(folder / picture.name, group_chart(_comparisons(values, sizes)))
            moves[folder / picture.name] = picture
        if len(outcomes) > 1 and values:
            rows = [
                (group, frame, label, name, measure, len(own), *_estimate(own), unit)
                for (label, name, measure, frame, group, unit), own in sorted(values.items())
            ]
            cells = map(np.array, zip(*rows, strict=True))
            write_tables(folder / path.name, [dict(zip(_HEADINGS, cells, strict=True))])
            moves[folder / path.name] = path
        for stale in filter(Record(path).is_intact, {picture, path} - set(moves.values())):
            stale.unlink()
        replace_changed(moves)


def _groups(outcomes: Sequence[Outcome]) -> list[str]:
    """An image's group is its field `group`, or else its first field, or else its folder."""
    folders = {outcome.path.parent for outcome in outcomes}
    is_plain = len({folder.name for folder in folders}) == len(folders)
    groups = []
    for outcome in outcomes:
        fields, folder = outcome.summary.get("fields", {}), outcome.path.parent
        groups.append(fields.get("group") or next(iter(fields.values()), folder.name if is_plain else str(folder)))
    return [group or "." for group in groups]


def _unit(measure: str, area: str) -> str:
    length = area.rstrip("²³")
    units = {"area": area, "density": f"1/{area}", "length_density": f"{length}/{area}"}
    return "" if measure in ("share", "count", "parents", "per_parent") else units.get(measure, length)


def _estimate(values: Sequence[float]) -> tuple[float, float, float, float]:
    """The mean, the standard deviation, and the mean's 95% interval by Student's t."""
    from scipy.special import stdtrit  # slow to import

    mean, count = float(np.mean(values)), len(values)
    deviation = float(np.std(values, ddof=1)) if count > 1 else np.nan
    reach = stdtrit(count - 1, 0.975) * deviation / count**0.5
    return mean, deviation, mean - reach, mean + reach


def _comparisons(values: dict[Key, list[float]], sizes: dict[tuple, list]) -> list[Comparison]:
    """Of the first frame. Labels with objects go first, and images in other units get a chart of their own."""
    charts: dict[tuple[int, int, str, str], dict[str, list[float]]] = defaultdict(dict)
    for (label, name, measure, frame, group, unit), own in sorted(values.items()):
        if frame == 1 and measure in _SHOWN:
            charts[_SHOWN.index(measure), label, name, unit][group] = own
    comparisons = []
    for (rank, label, name, unit), groups in sorted(charts.items()):
        if rank == min(charts)[0]:
            pooled = {key[2:]: parts for key, parts in sizes.items() if key[:2] == (label, name)}
            estimates = {group: _estimate(one) for group, one in groups.items()}
            comparisons.append(Comparison(title(label, name), f"{_SHOWN[rank]} {unit}", groups, estimates, pooled))
    return comparisons[:_MOST_CHARTS]
