"""The classes that shapes are drawn in: one id for each in all files, and their names and colours."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from saf_cli.errors import OptionError
from saf_cli.io.annotations.shapes import DrawnClass
from saf_cli.legend import Legend, spelled_as
from saf_cli.notices import warn


@dataclass(frozen=True)
class Numbering:
    """`ids` gives each class as it was drawn its label's id. `classes` has one of these for each id."""

    ids: dict[DrawnClass, int]
    classes: dict[int, DrawnClass]

    @classmethod
    def of(cls, drawn: Iterable[DrawnClass], given: Sequence[str]) -> "Numbering":
        """The files' own ids if they serve; or else from 1, in the order of the `given` names or of the alphabet.

        Names that differ only in case are one class, and are spelled as in `given`, unless that lists both.
        """
        spellings, spelled = dict.fromkeys(given), dict[DrawnClass, DrawnClass]()
        for one in dict.fromkeys(drawn):
            spelled[one] = one._replace(name=spelled_as(one.name, spellings))
            spellings[spelled[one].name] = None
        drawn = list(spelled.values())
        names: dict[int | None, str] = {one.id: one.name for one in drawn if one.id and one.name}
        keys = {one: one.name or names.get(one.id) or str(one) for one in drawn}
        order = sorted(set(keys.values()), key=_alphabetical)
        ids = {key: one.id for one, key in keys.items() if one.id}
        pairs = {(key, one.id) for one, key in keys.items() if one.id}
        if sorted(given) == sorted(order):
            order = list(given)
        if not len(pairs) == len(set(ids.values())) == len(ids) == len(order):
            ids = {key: id_ for id_, key in enumerate(order, 1)}
        best = sorted(drawn, key=lambda one: (bool(one.name), bool(one.colour)))  # the last one stays
        return cls({one: ids[keys[own]] for one, own in spelled.items()}, {ids[keys[one]]: one for one in best})

    def described(self, legend: Legend, given: Sequence[str]) -> Legend:
        """`legend`, which has the ids that mark any pixel, with the files' names and colours and the `given` names."""
        if lost := [str(one) for id_, one in sorted(self.classes.items()) if id_ not in legend.ids]:
            warn(f"the shapes of {', '.join(lost)} cover no valid pixel, so there is no such class; draw them larger")
        own = [self.classes.get(id_, DrawnClass(id=id_)) for id_ in legend.ids]
        names, colours = tuple(map(str, own)), tuple(one.colour for one in own if one.colour)
        if any(one.name for one in own):
            legend = replace(legend, names=names)
        if len(set(colours)) == len(own):
            legend = replace(legend, colours=colours)
        if not given or sorted(given) == sorted(legend.names):
            return legend
        if any(name in given and name != new for name, new in zip(legend.names, given, strict=False)):
            raise OptionError(
                f"--names would give one class the name of another; list them in the order {','.join(names)}, or "
                "leave it out"
            )
        return legend.named(given, len(own))


def _alphabetical(name: str) -> tuple[str, str]:
    """Label 2 comes before Label 10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(12), name.casefold()), name
