"""The tables of a batch: its labels, objects, parents and groups. They are joined from the inputs' own results."""

import contextlib
import csv
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from saf_cli.errors import OptionError
from saf_cli.files.atomic import write_text
from saf_cli.files.replacement import Record, replace_changed, work_folder
from saf_cli.io.spreadsheet import BOM, cell_text, is_workbook, quoted, text_cell, write_tables, write_workbook
from saf_cli.io.write import write_png
from saf_cli.jobs.inputs import Outcome
from saf_cli.jobs.request import Outputs
from saf_cli.jobs.results.staging import check_table_place
from saf_cli.measure.populations import statistics_table
from saf_cli.measure.tables import Table, field_columns, label_table
from saf_cli.render.plots import Comparison, group_chart
from saf_cli.render.text import title

_LABEL_HEADINGS = ("input,label,name,pixels,share,area,unit",)
_OBJECT_HEADINGS = ("input,object,label", "input,frame,object,label")
_TEXTS = frozenset({"input", "name", "unit", "length_unit", "world_unit", "within", "density_unit"})
_TRUTHS = {"true": True, "false": False}
_OF_GROUPS = ("group", "frame", "label", "name", "measure", "images", "mean", "sd", "ci95_low", "ci95_high", "unit")
_NO_MEASURES = ("label", "pixels", "frame", "objects", "expected_accuracy")
_SHOWN = ("per_parent", "length_density", "density", "share")  # the picture has the first of these that a label has
_MOST_CHARTS = 4

_Row = tuple[int, str, str, int, str, str]  # label, name, measure, frame, group and unit


def check_tables(outputs: Outputs, taken: Iterable[Path | None] = ()) -> None:
    """Refuse a place that is `taken`, or is unfit for its table."""
    used = {path.resolve() for path in taken if path}
    tables = ("--table", outputs.table, _LABEL_HEADINGS), ("--object-table", outputs.object_table, _OBJECT_HEADINGS)
    for flag, path, headings in tables:
        if path:
            if path.resolve() in used:
                raise OptionError(f"{path} is taken by another flag or a result; give {flag} the name of a new file")
            check_table_place(path, f"saf's {flag}", headings, flag)
            used.add(path.resolve())


def write_batch_tables(outputs: Outputs, done: Sequence[Outcome]) -> None:
    check_tables(outputs, map(_own_table, done))  # a result may have taken a table's name
    tables = [(outputs.table, _write_label_table), (outputs.object_table, _write_object_table)]
    if (main := outputs.table or outputs.object_table) and "within_table" in done[0].summary["outputs"]:
        tables.append((_beside(main, "within"), partial(_write_object_table, kind="within")))
    with contextlib.ExitStack() as stack:
        moves = {}
        for path, write in tables:
            if path:
                new = stack.enter_context(work_folder(path.parent)) / path.name
                write(new, done)
                moves[new] = path
        replace_changed(moves)
    if outputs.table:
        _write_groups(outputs.table, done)


def _write_label_table(path: Path, outcomes: Sequence[Outcome]) -> None:
    """--table: a row for each input, frame and label. It has every column that some input has."""
    tables = [table for _, _, table in _label_tables(outcomes)]
    blanks = {key: "" if column.dtype == object else np.nan for table in tables for key, column in table.items()}
    filled = [{key: np.full(len(one["label"]), blank) for key, blank in blanks.items()} | one for one in tables]
    write_tables(path, filled)


def _label_tables(outcomes: Sequence[Outcome]) -> Iterator[tuple[int, int, Table]]:
    """The index of each outcome and of each of its frames, with the rows of its labels."""
    several = any(outcome.summary["frames"] > 1 for outcome in outcomes)
    for place, outcome in enumerate(outcomes):
        summary, count = outcome.summary, outcome.summary["clusters"]
        for index, frame in enumerate(summary["areas"]):
            names = summary["names"] or [""] * count
            pixels, areas = (frame[key] or [np.nan] * count for key in ("pixels", "area"))  # labels beyond counting
            table = label_table(summary["ids"], names, pixels, areas, frame["unit"])
            table |= {"frame": np.full(count, index + 1)} if several else {}
            table["doubt"] = np.full(count, summary["doubt"] or "", object)
            if "object_statistics" in summary:
                table |= statistics_table(summary["object_statistics"][index], count)
            table["expected_accuracy"] = np.full(count, summary.get("expected_accuracy") or np.nan)
            table = {"input": np.full(count, str(outcome.path), object), **table}
            yield place, index, table | field_columns(summary.get("fields", {}), table | {"frame": None}, count)


def _beside(table: Path, kind: str) -> Path:
    """A companion of the table, as t.groups.csv is of t.csv."""
    return table.with_name(f"{table.stem}.{kind}{table.suffix}")


def _own_table(outcome: Outcome, kind: str = "objects") -> Path | None:
    """None if its objects are not measured."""
    name = outcome.summary["outputs"].get(f"{kind}_table")
    return outcome.written.with_name(name) if name and outcome.written else None


def _write_object_table(path: Path, outcomes: Sequence[Outcome], kind: str = "objects") -> None:
    """It has every column that some input has. A cell is empty where an input lacks that channel or axis."""
    tables = [(str(outcome.path), table) for outcome in outcomes if (table := _own_table(outcome, kind))]
    headings, marked = ["input", "object", "label"] if kind == "objects" else ["input"], False
    for name, table in tables:
        own = next(_rows(table))
        marked |= own[0].startswith(BOM) or not name.isascii()
        _merge(headings, ["input", *own[1:]])
    fields = {key for outcome in outcomes for key in outcome.summary.get("fields", ())}
    texts = _TEXTS | {f"file_{key}" if f"file_{key}" in headings else key for key in fields}
    blank = dict.fromkeys(headings, "") | ({"frame": "1"} if "frame" in headings else {})

    def joined(text: Callable[[str], str], own_text: Callable[[str], str]) -> Iterator[Iterable[str]]:
        """`text` makes a cell of an input's name, and `own_text` of a text in its table."""
        for name, table in tables:
            # A skipped input may have been given by another path when its table was written.
            rows, named = _rows(table), blank | {"input": text(name)}
            own = next(rows)[1:]
            for row in rows:
                # Most cells are numbers, and looking for what needs quotes in each would take longest.
                cells = (own_text(cell) if key in texts else cell for key, cell in zip(own, row[1:], strict=True))
                yield (named | dict(zip(own, cells, strict=True))).values()

    if is_workbook(path):
        write_workbook(path, headings, (map(partial(_value, texts), headings, row) for row in joined(str, cell_text)))
    else:
        lines = (",".join(row) + "\n" for row in joined(text_cell, quoted))
        write_text(path, itertools.chain([BOM * marked + ",".join(map(quoted, headings)) + "\n"], lines))


def _value(texts: frozenset[str], heading: str, cell: str) -> str | float:
    if heading in texts or not cell:
        return cell
    return _TRUTHS[cell] if cell in _TRUTHS else float(cell)


def _rows(path: Path) -> Iterator[list[str]]:
    with path.open(encoding="utf-8", newline="") as file:
        yield from csv.reader(file)


def _merge(headings: list[str], more: Sequence[str]) -> None:
    """Add each new heading after the one that it follows in its own table."""
    place = 0
    for heading in more:
        if heading not in headings:
            headings.insert(place, heading)
        place = headings.index(heading) + 1


def _write_groups(table: Path, outcomes: Sequence[Outcome]) -> None:
    """The groups' means and a picture, beside the `table`. The image is the unit, not the object.

    One image has no companions, and one group no picture.
    """
    groups, path = _groups(outcomes), _beside(table, "groups")
    values, sizes = defaultdict[_Row, list[float]](list), defaultdict(list)
    for index, frame, columns in _label_tables(outcomes):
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
            write_tables(folder / path.name, [dict(zip(_OF_GROUPS, cells, strict=True))])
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


def _comparisons(values: dict[_Row, list[float]], sizes: dict[tuple, list]) -> list[Comparison]:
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
