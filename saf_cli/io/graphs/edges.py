"""What graph formats share: nodes by name, checked weights, the matrix that they make, and rows of delimited text."""

import ast
import csv
import io
import itertools
import math
import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from saf_cli.errors import SafError

UNWEIGHTED = "none"
WEIGHT_NAMES = ("weight", "weights", "edgeweight", "w", "value", "count", "strength", "similarity")

SAMPLE_ROWS = 200
TITLE_ROWS = 20  # the most that may stand above the headings
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
Row = tuple[int, list[str]]  # a line's number and its cells

_HINT = re.compile(r'\s*"?sep=([^\n"])"?[,;\t ]*\n')
# `#tag` may be a name, so a comment's mark is followed by a space, another mark or nothing.
_COMMENT = re.compile(r'\s*"?([#%]+(\s|$)|[#%]{2}|//\s)')
_ATTRIBUTES = re.compile(r"\s(\{.*\})$")  # as networkx appends them
# Spaces part the names here, although a comma or a tab follows.
_SPACED = re.compile(r"[^\s,;]+ +[^\s,;]+ +\d+,\d+$|\d+ +\d+\t\S+$")

_DECIMAL_COMMA = re.compile(r"[-+−]?\d*,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # a thousand or so in one country, and about one in another


@dataclass(frozen=True)
class Graph:
    """`adjacency` is symmetric with an empty diagonal. `notes` say what a user should know of how it was read."""

    names: list[str]
    adjacency: csr_array
    notes: list[str]

    @property
    def edges(self) -> int:
        return self.adjacency.nnz // 2


def composed(name: str) -> str:
    """One spelling (NFC) for names that Unicode holds to be the same, such as é and an e with an accent after it."""
    return name if name.isascii() else unicodedata.normalize("NFC", name)


class Edges:
    """Collects a file's nodes and edges. Nodes are numbered, and their names spelled, as they first appear."""

    def __init__(self) -> None:
        self.nodes: dict[str, int] = {}
        self.notes: list[str] = []
        self._spellings: dict[int, str] = {}  # where they differ from the composed names in `nodes`
        self._sources, self._targets, self._weights = array("i"), array("i"), array("d")

    def node(self, name: str) -> int:
        key, count = composed(name), len(self.nodes)
        number = self.nodes.setdefault(key, count)
        if number == count and key != name:
            self._spellings[number] = name
        return number

    def find(self, name: str | None) -> int | None:
        return None if name is None else self.nodes.get(composed(name))

    def declare(self, name: str | None, line: int) -> None:
        """Add a node of a format that lists each once."""
        if name is None or self.find(name) is not None:
            fault = "has no id" if name is None else f"repeats the id {name!r}"
            raise SafError(f"line {line}: the node {fault}; give each node an id of its own")
        self.node(name)

    def add(self, source: int, target: int, weight: float) -> None:
        self._sources.append(source)
        self._targets.append(target)
        self._weights.append(weight)

    def join(self, source: str | None, target: str | None, weight: str, line: int) -> None:
        """Add an edge between declared nodes."""
        for end in (source, target):
            if self.find(end) is None:
                fault = "lacks a source or a target" if end is None else f"ends at {end!r}, which is no node's id"
                raise SafError(f"line {line}: the edge {fault}; correct or remove it")
        self.add(self.node(str(source)), self.node(str(target)), parse_weight(weight, line))

    def graph(self, names: Sequence[str] | None = None, *, mirrored: bool = False) -> Graph:
        """Edges lose their direction, those between the same nodes add up, and self-loops are dropped.

        `mirrored` says that the format lists each edge both ways, which is then not worth a note.
        """
        n = len(self.nodes)
        if not self._weights:
            raise SafError("it holds no edges; give at least one, such as the line `a,b` in an edge list")
        sources, targets, weights = map(np.asarray, (self._sources, self._targets, self._weights))
        proper = sources != targets
        one_way = _upper_triangle(sources[proper], targets[proper], weights[proper], n)
        adjacency = (one_way + one_way.T).tocsr()
        if not np.isfinite(adjacency.data).all():
            raise SafError("the weights of a repeated edge add up to more than a number can hold; scale them down")
        if loops := np.count_nonzero(~proper):
            self.notes.append(f"ignored {loops:,} self-loop(s)")
        if not mirrored and (repeats := np.count_nonzero(weights[proper]) - adjacency.nnz // 2):
            self.notes.append(f"added up the weights of {repeats:,} repeated or reversed edge(s)")
        if names is None:
            names = [self._spellings.get(number, name) for name, number in self.nodes.items()]
        return Graph(list(names), adjacency, self.notes)


def _upper_triangle(sources: np.ndarray, targets: np.ndarray, weights: np.ndarray, n: int) -> csr_array:
    """Repeated edges are summed from the lightest up, so that the rounding does not depend on their order."""
    by_weight = np.argsort(weights, kind="stable")
    pairs = np.minimum(sources, targets).astype(np.int64) * n + np.maximum(sources, targets)
    pairs, members = np.unique(pairs[by_weight], return_inverse=True)
    ends = tuple(end.astype(sources.dtype) for end in np.divmod(pairs, n))
    return coo_array((np.bincount(members, weights[by_weight]), ends), (n, n), np.float64).tocsr()


def parse_weight(text: str, line: int) -> float:
    try:
        weight = float(text.replace("−", "-"))
    except ValueError:
        weight = math.nan
    if 0 <= weight < math.inf:
        return weight
    if weight < 0:
        raise SafError(f"line {line}: the weight {text} is negative; weights are similarities, so give 0 or more")
    fault = f"the weight {text[:40]!r} is not a plain finite number" if text else "the edge has no weight"
    raise SafError(f"line {line}: {fault}; write one such as 2.5, or pass --weight {UNWEIGHTED}")


def plain(heading: str) -> str:
    """A heading without case, spaces and punctuation."""
    return "".join(filter(str.isalnum, heading.casefold()))


def weight_field(fields: Collection[str], wanted: str | None) -> str | None:
    """Which of an edge's columns or attributes holds the weight, given what --weight says."""
    if wanted == UNWEIGHTED:
        return None
    known = {plain(field): field for field in reversed(list(fields))}
    if wanted is None:
        return next((known[name] for name in WEIGHT_NAMES if name in known), None)
    if plain(wanted) not in known:
        choices = ", ".join([*filter(None, fields), UNWEIGHTED])
        raise SafError(f"its edges have no field {wanted!r}; give --weight one of: {choices}")
    return known[plain(wanted)]


def unused_fields_note(fields: Collection[str]) -> list[str]:
    """For edges that were read as unweighted by default, although they have these other fields."""
    named = ", ".join(filter(None, fields))
    return [f"every edge weighs 1; to take the weights from a field ({named}), pass --weight NAME"] if named else []


class Table:
    """Iterates over the rows that have content. Cells are trimmed, and empty columns are left out."""

    def __init__(self, text: str) -> None:
        hint = _HINT.match(text)
        self._text = text[: hint.start()] + "\n" * hint[0].count("\n") + text[hint.end() :] if hint else text
        sample = list(itertools.islice(filter(str.strip, self._lines()), SAMPLE_ROWS))
        self.delimiter = hint[1] if hint else _delimiter([line.strip() for line in sample])
        self._empty: set[int] = set()
        filled = {i for _, cells in itertools.islice(self, SAMPLE_ROWS) for i, cell in enumerate(cells) if cell}
        self._empty = set(range(max(filled, default=0))) - filled

    def _lines(self) -> Iterator[str]:
        """Comments become empty lines, so that the others keep their numbers."""
        return ("\n" if _COMMENT.match(line) else line for line in io.StringIO(self._text))

    def __iter__(self) -> Iterator[Row]:
        return self._rows(self._empty)

    def with_empty_columns(self) -> Iterator[Row]:
        """For a matrix, in which they are nodes. Only a margin on the left is left out."""
        return self._rows({i for i in self._empty if self._empty.issuperset(range(i))})

    def _rows(self, empty: set[int]) -> Iterator[Row]:
        lines = map(_spaced, self._lines()) if self.delimiter == " " else self._lines()
        reader = csv.reader(map(_trimmed, lines), delimiter=self.delimiter, skipinitialspace=True, strict=True)
        line = 1
        try:
            for row in reader:
                cells = list(map(str.strip, row))
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield line, [cell for i, cell in enumerate(cells) if cell or i not in empty] if empty else cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise SafError(
                f"line {line} cannot be split into columns ({error}); put a name that holds a quote in quotes, and "
                "double its own"
            ) from error


def _trimmed(line: str) -> str:
    """Without the spaces after a closing quote, which the strict reader refuses."""
    return re.sub(r'(?<=[^\s",;|])" +(?=[,;|\t]|$)', '"', line) if '" ' in line else line


def _spaced(line: str) -> str:
    """A line of columns parted by any white space, as the CSV reader wants it."""
    line = line.replace("\t", " ").replace("\xa0", " ").strip()
    if "#" in line and '"' not in line:
        line = line.partition(" # ")[0]
    if line.endswith("}"):
        line = _ATTRIBUTES.sub(lambda match: ' "' + match[1].replace('"', '""') + '"', line)
    return line + "\n"


def _delimiter(lines: list[str]) -> str:
    if not lines or 2 * sum(bool(_SPACED.match(line)) for line in lines) > len(lines):
        return " "
    bare = [re.sub(r'"[^"]*"', "q", _ATTRIBUTES.sub("", line)) for line in lines]
    for mark in "\t;,|":
        widths = [len([cell for cell in line.split(mark) if cell.strip()]) for line in bare]
        if 2 * sum(width > 1 for width in widths) >= len(lines):
            mixed = mark == "\t" and _agreeing(len(line.split()) for line in bare) == len(lines) > _agreeing(widths)
            return " " if mixed else mark
    # Few lines are edges: the rest are titles, empty rows or single nodes.
    spaced = sum(len(line.split()) > 1 and not re.search("[;,|]", line) for line in bare)
    marked = {mark: sum(mark in line for line in bare) for mark in "\t;,|"}
    mark = max(marked, key=marked.__getitem__)
    return mark if marked[mark] >= max(spaced, 1) else " "


def _agreeing(widths: Iterable[int]) -> int:
    """How many lines have the most common width."""
    return max(Counter(widths).values())


class Weights:
    """Parses weights, and keeps the first example of each way in which they use a point or a comma."""

    def __init__(self, attribute: str | None) -> None:
        self._attribute = attribute or "weight"
        self._seen: dict[tuple[str, bool], tuple[int, str]] = {}  # by the mark, and whether it could group thousands

    def __call__(self, text: str, line: int) -> float:
        if text.startswith("{"):
            return parse_weight(self._from_attributes(text), line)
        mark = "." if "." in text else "," if _DECIMAL_COMMA.fullmatch(text) else ""
        if mark:
            self._seen.setdefault((mark, bool(_GROUPED.fullmatch(text))), (line, text))
        return parse_weight(text.replace(",", ".") if mark == "," else text, line)

    def _from_attributes(self, text: str) -> str:
        """The weight in a dictionary that networkx wrote; anything else is left for `parse_weight` to refuse."""
        try:
            return str(ast.literal_eval(re.sub(r"np\.\w+\(", "(", text)).get(self._attribute, 1))
        except (ValueError, SyntaxError, TypeError, AttributeError, RecursionError, MemoryError):
            return text

    def require_one_decimal_mark(self, delimiter: str) -> None:
        marks = {mark for mark, _ in self._seen}
        # Where semicolons part the columns, a point is as likely to group thousands as a comma is elsewhere.
        foreign = "." if delimiter == ";" else ","
        if len(marks) > 1 or (foreign in marks and (foreign, False) not in self._seen):
            line, text = self._seen.get((foreign, True)) or max(self._seen.values())
            raise SafError(
                f"line {line}: the mark in the weight {text} could part decimals or thousands; write all weights with "
                "one kind of decimal mark and without thousands marks, in a comma-separated file if need be"
            )
