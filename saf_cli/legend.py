"""What users call the labels: their ids, names and colours."""

import colorsys
import csv
import json
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from saf_cli.errors import OptionError
from saf_cli.messages import flag

MAX_ID = 65535
_GOLDEN = (5**0.5 - 1) / 2
_SHADES = ((0.75, 0.85), (0.5, 1.0), (0.9, 0.6))  # saturation and value


def label_colour(id_: int) -> tuple[int, ...]:
    """It stands out from those of the ids near it."""
    colour = colorsys.hsv_to_rgb((0.6 + (id_ - 1) * _GOLDEN) % 1, *_SHADES[(id_ - 1) % 3])
    return tuple(round(255 * part) for part in colour)


def hex_code(colour: Sequence[int]) -> str:
    return "#" + bytes(list(colour)).hex()


@dataclass(frozen=True)
class Legend:
    """Each field has an entry for each label, or is empty: then the ids count from 1, and saf picks the colours.

    `merge` asks fitting to make one class of the labels that share a name.
    """

    ids: tuple[int, ...] = ()
    names: tuple[str, ...] = ()
    colours: tuple[tuple[int, ...], ...] = ()
    merge: bool = False

    def __bool__(self) -> bool:
        return bool(self.ids or self.names or self.colours)

    def all_ids(self, count: int) -> list[int]:
        return list(self.ids or range(1, count + 1))

    def all_names(self, count: int) -> list[str]:
        return list(self.names or [""] * count)

    def all_colours(self, count: int) -> np.ndarray:
        """Rows of 8-bit RGB. An id has its colour whatever the others are."""
        return np.array(self.colours or [label_colour(id_) for id_ in self.all_ids(count)], np.uint8)

    def named(self, names: Sequence[str], count: int) -> "Legend":
        """With these names for its `count` labels, if any are given."""
        if names and len(names) != count:
            raise OptionError(f"{flag('names')} lists {len(names)} name(s) for {count} label(s); give one for each")
        return replace(self, names=tuple(names)) if names else self

    def to_json(self) -> str:
        return json.dumps({key: value for key, value in asdict(self).items() if value is not False})

    @classmethod
    def from_json(cls, text: str, count: int) -> "Legend":
        """Raises TypeError or ValueError unless the text is that of a legend for `count` labels."""
        read = cls(**json.loads(text))
        legend = cls(tuple(read.ids), tuple(read.names), tuple(map(tuple, read.colours)))
        sound = (
            {len(legend.ids), len(legend.names), len(legend.colours)} <= {0, count}
            and _whole(legend.ids, 1, MAX_ID)
            and list(legend.ids) == sorted(set(legend.ids))
            and all(isinstance(name, str) for name in legend.names)
            and all(len(colour) == 3 and _whole(colour, 0, 255) for colour in legend.colours)
        )
        if not sound:
            raise ValueError("'legend' does not match the labels")
        return legend


def _whole(numbers: Iterable[Any], least: int, most: int) -> bool:
    return all(type(number) is int and least <= number <= most for number in numbers)


def spelled_as(name: str, known: Collection[str]) -> str:
    """The one of the `known` names that `name` is, whatever its case; or else itself. The same spelling goes first."""
    return name if name in known else next((one for one in known if one.casefold() == name.casefold()), name)


def parse_names(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """From a sequence, or from text with commas, in which quotes protect a comma."""
    if given is None:
        return ()
    if isinstance(given, str):
        if not set(given) & set(',"') and (mark := re.search(r"[;|\t，；、]", given.strip())):
            raise OptionError(f"{flag('names')} has {mark[0]!r} between its names; use commas, as in pore,grain")
        given = next(csv.reader([" ".join(given.split())], skipinitialspace=True), [])
    names = tuple(given) if isinstance(given, Iterable) else ()
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise OptionError(f"{flag('names')} must list a name for each label, such as pore,matrix,grain")
    names = tuple(unicodedata.normalize("NFC", " ".join(name.split())) for name in names)
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in "".join(names)):
        raise OptionError(
            f"{flag('names')} holds a control character, or bytes that are not text; type the names again"
        )
    return names
