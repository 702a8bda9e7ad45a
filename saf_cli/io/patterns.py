"""--pattern: what the names of files say, and which files are the channels, slices and times of one image."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from saf_cli.errors import OptionError, SafError
from saf_cli.io.listing import evenly_spaced, located, without_suffix
from saf_cli.io.registry import enclosing_file
from saf_cli.io.slices import Joined

_JOINING = ("channel", "t", "z")
_PART = re.compile(r"(\{[^\W\d]\w*\}|\*)")
_JOINING_PART = re.compile(r"[-_. ]*[A-Za-z]*\{(channel|t|z)\}")  # with the letters that announce it, as in _w1


@dataclass(frozen=True)
class Pattern:
    """It describes the end of a path. A field in braces and `*` stand for any text within a name."""

    text: str

    def __post_init__(self) -> None:
        parts = _PART.split(self.text)
        fields = [part for part in parts[1::2] if part != "*"]
        if not fields or len(set(fields)) < len(fields) or set("{}") & set("".join(parts[::2])):
            raise OptionError(
                "--pattern takes a file name with each field once and in braces, as in "
                f"'exp_{{well}}_s{{site}}_w{{channel}}.tif'; got {self.text!r}"
            )

    @property
    def joins(self) -> bool:
        return bool(_JOINING_PART.search(self.text))

    def match(self, path: Path) -> re.Match[str] | None:
        def expression(part: str) -> str:
            if not _PART.fullmatch(part):
                return re.escape(part)
            value = r"\d+" if part in ("{t}", "{z}") else "[^/]+?"
            return "[^/]*?" if part == "*" else f"(?P<{part[1:-1]}>{value})"

        whole = "(?<=/)" + "".join(map(expression, _PART.split(self.text))) + r"\Z"
        return re.search(whole, located(enclosing_file(path)).as_posix())

    def fields(self, path: Path) -> dict[str, str]:
        """Those that become columns."""
        found = self.match(path)
        return {key: value for key, value in found.groupdict().items() if key not in _JOINING} if found else {}

    def name(self, path: Path) -> str:
        """Of the image that this file is a part of."""
        rest, fields = without_suffix(_JOINING_PART.sub("", self.text).rpartition("/")[2]), self.fields(path)
        return _PART.sub(lambda part: fields.get(part[0][1:-1], ""), rest).strip("-_. ") or located(path).parent.name

    def images(self, paths: Sequence[Path]) -> Iterator[tuple[Path, Joined | SafError]]:
        """The first file of each image, and all its files or what is wrong with them. All `paths` match."""
        groups = defaultdict(list)
        for path in paths:
            found = self.match(path)
            assert found
            channel, t, z = (found.groupdict().get(key, "") for key in _JOINING)
            place = int(channel) if channel.isdecimal() else 0, channel, int(t or 0), int(z or 0)
            groups[found.string[: found.start()], *self.fields(path).values()].append((place, path))
        kinds = Counter(frozenset(place[1] for place, _ in group) for group in groups.values())
        usual = max(kinds, key=lambda kind: (kinds[kind], len(kind)))
        for group in map(sorted, groups.values()):
            try:
                yield group[0][1], _joined(group, usual)
            except SafError as error:
                yield group[0][1], error


def _joined(group: list[tuple[tuple[int, str, int, int], Path]], usual: frozenset[str]) -> Joined:
    files: dict[str, dict[int, dict[int, Path]]] = defaultdict(lambda: defaultdict(dict))
    for (_, channel, t, z), path in group:
        if (rival := files[channel][t].setdefault(z, located(path))) != located(path):
            raise SafError(f"{rival.name} and {path.name} have the same fields; give --pattern one that differs")
    if files.keys() != usual:
        own, others = ", ".join(files), ", ".join(sorted(usual))
        raise SafError(f"it has the channels {own}, but other images have {others}; check that no file is missing")
    if len({tuple((t, *slices) for t, slices in times.items()) for times in files.values()}) > 1:
        raise SafError("its channels differ in their times or slices; check that no file is missing")
    for slices in next(iter(files.values())).values():
        if len(slices) > 1:
            evenly_spaced(list(slices.values()), list(slices), "number")
    return {channel: [list(slices.values()) for slices in times.values()] for channel, times in files.items()}
