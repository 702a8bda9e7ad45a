"""What labels and channels are called, and the tables of labels and regions."""

import csv
import operator
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from saf_cli.errors import OptionError, SafError
from saf_cli.legend import Legend
from saf_cli.messages import flag

Table = dict[str, Any]
"""Each column is an array or a list."""

_SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "!=": operator.ne}
_SIGNS |= {"=": operator.eq, "==": operator.eq}


@dataclass(frozen=True)
class Channels:
    """`names` are the file's own, if it has any. The `dead` channels, from 0, hold no data."""

    count: int
    colour: bool
    names: tuple[str, ...] = ()
    dead: tuple[int, ...] = ()

    @property
    def by_place(self) -> list[str]:
        """The end of each channel's headings, whatever its name."""
        places = "rgb" if self.colour else range(1, self.count + 1)
        return [""] if self.count == 1 else [f"_{place}" for place in places]

    @property
    def by_name(self) -> list[str]:
        """The same with its name, unless that could be taken for another channel's."""
        places = self.by_place
        names = [f"_{' '.join(name.split())}" for name in self.names or [""] * self.count]
        uses = Counter([*names, *places, "_"])
        return [name if uses[name] == 1 else place for name, place in zip(names, places, strict=True)]

    def columns(self, measure: str, endings: list[str], values: np.ndarray) -> dict[str, np.ndarray]:
        """`values` has a row for each channel. Those of dead channels become NaN."""
        rows = enumerate(zip(endings, values, strict=True))
        return {measure + ending: row * np.nan if channel in self.dead else row for channel, (ending, row) in rows}


def labels_named(
    given: str | Iterable[str | int], legend: Legend, count: int, option: str = "objects_of"
) -> tuple[int, ...]:
    """The labels, from 1, that --objects-of names among `count`. Text has commas, which quotes protect.

    An id goes before a name that looks like one, and a name means every label that has it. `all` means every label,
    unless it is a name.
    """
    if isinstance(given, str):
        given = next(csv.reader([" ".join(given.split())], skipinitialspace=True), [])
    words = [unicodedata.normalize("NFC", str(word).strip()) for word in given]
    ids, names = [str(id_) for id_ in legend.all_ids(count)], legend.all_names(count)
    known = ", ".join(f"{id_} ({name})" if name else id_ for id_, name in zip(ids, names, strict=True))
    if not words or not all(words):
        raise OptionError(f"{flag(option)} lacks a label; list ids or names with commas between them, from {known}")
    labels = set[int]()
    for word in words:
        for spellings, wanted in ((ids, word), (names, word), ([name.casefold() for name in names], word.casefold())):
            if wanted in spellings:
                labels |= {label for label, own in enumerate(spellings, 1) if own == wanted}
                break
        else:
            if word.casefold() != "all":
                raise OptionError(f"{flag(option)} names {word!r}, which is no label; choose from {known}, or all")
            labels |= set(range(1, count + 1))
    return tuple(sorted(labels))


def repeated(value: object, rows: int) -> np.ndarray:
    """A column of one value, which takes no memory."""
    return np.broadcast_to(np.array(value, object if isinstance(value, str) else None), rows)


def field_columns(fields: Mapping[str, str], table: Table, rows: int) -> Table:
    """What a file's name says. A field that is named like a column of the `table` gets a prefix."""
    return {f"file_{key}" if key in table else key: repeated(value, rows) for key, value in fields.items()}


class Condition(NamedTuple):
    """One of --keep."""

    heading: str
    sign: str
    value: str

    def holds(self, table: Table, rows: int) -> np.ndarray:
        if self.heading not in table:
            known = ", ".join(table)
            raise SafError(f"{flag('keep')} names {self.heading!r}, which is no column; choose from {known}")
        column, compare = table[self.heading][(slice(0, rows),)], _SIGNS[self.sign]
        if column.dtype.kind in "iuf" and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", self.value):
            limit = float(self.value)
            return compare(np.where(np.isclose(column, limit, 1e-11, 0), limit, column), limit)  # as a table shows it
        if column.dtype.kind == "O" and self.sign in ("=", "==", "!="):
            return compare(column, self.value.strip("'\""))
        if column.dtype.kind == "b" and self.value.lower() in ("true", "false"):
            return compare(column, self.value.lower() == "true")
        takes = {"O": "= or != and a text", "b": "true or false"}.get(column.dtype.kind, "a number without a unit")
        raise SafError(f"{flag('keep')} has {''.join(self)!r}; compare {self.heading} with {takes}")


def parse_conditions(texts: Iterable[str]) -> tuple[Condition, ...]:
    """Each text has commas between its conditions."""
    conditions = []
    for part in (part for text in texts for part in text.split(",")):
        if not (match := re.fullmatch(r"\s*([^<>=!]+?)\s*([<>=!]=|[<>=])\s*([^<>=]+?)\s*", part)):
            raise OptionError(f"{flag('keep')} takes conditions such as 'circularity>0.7,area<500', not {part!r}")
        conditions.append(Condition(*match.groups()))
    return tuple(conditions)


def label_columns(labels: np.ndarray, legend: Legend, count: int) -> Table:
    """The id and the name of these labels, which count from 1."""
    rows = labels.astype(np.intp) - 1
    return {"label": np.take(legend.all_ids(count), rows), "name": np.array(legend.all_names(count), object)[rows]}


def label_table(
    ids: Sequence[int], names: Sequence[str], pixels: Sequence[int], areas: Sequence[float], unit: str
) -> Table:
    """A row for each label, with its pixels, share and area. Excluded pixels do not count towards the shares."""
    shares = np.divide(pixels, max(sum(pixels), 1))
    columns = {"label": ids, "name": names, "pixels": pixels, "share": shares, "area": areas, "unit": [unit] * len(ids)}
    return {
        heading: np.array(column, object if heading in ("name", "unit") else None)
        for heading, column in columns.items()
    }
