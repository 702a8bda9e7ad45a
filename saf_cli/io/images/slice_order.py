"""Putting the files of a volume in order, and checking that they belong together and that none is missing."""

import itertools
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path

from saf_cli.errors import SafError


def require_alike(paths: Sequence[Path], traits: Sequence[Hashable], verb: str) -> None:
    """Refuses files that differ in a trait, such as their size, and names the first that differs from most others."""
    ((usual, _),) = Counter(traits).most_common(1)
    for path, trait in zip(paths, traits, strict=True):
        if trait != usual:
            raise SafError(
                f"{path.name} {verb} {trait}, but {paths[traits.index(usual)].name} {verb} {usual}; "
                "keep the slices of each volume in a folder of their own"
            )


def in_numeric_order(paths: Sequence[Path]) -> list[Path]:
    """By the number in the names that varies most, which must count in even steps. The rest of the names must agree,
    but for numbers that change from slice to slice, such as a time."""
    require_alike(paths, [re.sub(r"\d+", "#", path.stem) for path in paths], "is named like")
    columns = list(zip(*(map(int, re.findall(r"\d+", path.stem)) for path in paths), strict=True))
    numbers = max(columns, key=lambda column: len(set(column)), default=(0,) * len(paths))
    for column in columns:
        if column is not numbers and 2 * len(set(column)) <= len(paths):
            require_alike(paths, [f"series {number}" for number in column], "is numbered as")
    return [paths[index] for index in evenly_spaced(paths, numbers, "number")]


def evenly_spaced(paths: Sequence[Path], places: Sequence[float], noun: str, tolerance: float = 0) -> list[int]:
    """The indices that sort the slices by their `places`. Refuses two slices in one place, and a missing slice.

    A gap may exceed the smallest one by the share `tolerance`. Errors call a place by the `noun`.
    """
    order = sorted(range(len(paths)), key=places.__getitem__)
    pairs = [(places[b] - places[a], paths[a].name, paths[b].name) for a, b in itertools.pairwise(order)]
    step, first, second = min(pairs)
    if step <= tolerance * max(pairs)[0] / 100:
        raise SafError(
            f"{first} and {second} have the same {noun}; keep the slices of each volume in a folder of their own"
        )
    for gap, first, second in pairs:
        if gap > step * (1 + tolerance):
            raise SafError(
                f"a slice is missing between {first} and {second}, whose {noun}s are {gap:g} apart and not {step:g}; "
                "add it, or give only slices that are evenly spaced"
            )
    return order
