"""Putting the files of a stack in order, and checking that they belong together and that none is missing."""

import itertools
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from saf_cli.errors import SafError

_OWN_FOLDER = "keep the files of each stack in a folder of their own"
# With its sign and its decimals. A chain such as 1.2.840 has no decimals.
_NUMBER = re.compile(r"[-+]?(?:(?<!\d[.,])\d++[.,]\d++(?![.,]\d)|\d+)")
_BEFORE_A_SIGN = ("", " ", "_", "=", "(", "-")


def require_alike(paths: Sequence[Path], traits: Sequence[Hashable], verb: str, remedy: str = _OWN_FOLDER) -> None:
    """Refuses files that differ in a trait, such as their size, and names the first that differs from most others."""
    ((usual, _),) = Counter(traits).most_common(1)
    for path, trait in zip(paths, traits, strict=True):
        if trait != usual:
            raise SafError(
                f"{path.name} {verb} {trait}, but {paths[traits.index(usual)].name} {verb} {usual}; {remedy}"
            )


def in_numeric_order(paths: Sequence[Path]) -> list[Path]:
    """By the number in the names that varies most, which must count in even steps. The rest of the names must agree,
    but for numbers that change from slice to slice, such as a time."""
    remedy = f"{_OWN_FOLDER}, or add --axes CYX if the files are channels"
    require_alike(paths, [_NUMBER.sub("#", path.stem) for path in paths], "is named like", remedy)
    columns = list(map(_column, zip(*(_NUMBER.finditer(path.stem) for path in paths), strict=True)))
    numbers = max(
        columns, key=lambda column: (len(set(column)), -len(set(_gaps(column)))), default=[Decimal(0)] * len(paths)
    )
    for column in columns:
        if column is not numbers and 2 * len(set(column)) <= len(paths):
            require_alike(paths, [f"series {number}" for number in column], "is numbered as")
    return [paths[index] for index in evenly_spaced(paths, numbers, "number", _rounding(numbers))]


def _column(matches: Sequence[re.Match[str]]) -> list[Decimal]:
    """The numbers at one place of all names."""
    texts = [match[0].replace(",", ".") for match in matches]
    # A hyphen that joins a word to every number, as in slice-1, is no minus.
    first = matches[0]
    if all(text[0] == "-" for text in texts) and first.string[: first.start()][-1:] not in _BEFORE_A_SIGN:
        texts = [text[1:] for text in texts]
    if all("." in text for text in texts):
        wholes, parts = ([Decimal(text.split(".")[side]) for text in texts] for side in (0, 1))
        if len(set(wholes)) == 1 and len(set(parts)) == max(parts) - min(parts) + 1:
            return parts  # the point follows a series' number, as in s1.9, s1.10
    return list(map(Decimal, texts))


def _gaps(numbers: Sequence[Decimal]) -> list[Decimal]:
    return [high - low for low, high in itertools.pairwise(sorted(numbers))]


def _rounding(numbers: Sequence[Decimal]) -> float:
    """The share by which gaps may differ because decimals were rounded, as in 0.33, 0.67, 1.00."""
    last_digit = 10.0 ** min(int(number.as_tuple().exponent) for number in numbers)
    step = float(min(_gaps(numbers)))
    return 1.01 * last_digit / step if last_digit < 1 and step > 1.5 * last_digit else 0


def evenly_spaced(paths: Sequence[Path], places: Sequence[Any], noun: str, tolerance: float = 0) -> list[int]:
    """The indices that sort the slices by their `places`. Refuses two slices in one place, and a missing slice.

    A gap may exceed the smallest one by the share `tolerance`. Errors call a place by the `noun`.
    """
    order = sorted(range(len(paths)), key=places.__getitem__)
    pairs = [(float(places[b] - places[a]), paths[a].name, paths[b].name) for a, b in itertools.pairwise(order)]
    step, first, second = min(pairs)
    if step <= tolerance * max(pairs)[0] / 100:
        raise SafError(f"{first} and {second} have the same {noun}; {_OWN_FOLDER}")
    for gap, first, second in pairs:
        if gap > step * (1 + tolerance):
            raise SafError(
                f"a file is missing between {first} and {second}, whose {noun}s are {gap:g} apart and not {step:g}; "
                "add it, or give only files that are evenly spaced"
            )
    return order
