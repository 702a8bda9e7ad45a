"""The rows of a delimited text file, whichever separator it uses, and its weights, with either decimal mark."""

import ast
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from saf_cli.errors import SafError
from saf_cli.io.graphs.edges import parse_weight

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
