"""The weights in a delimited table, with either decimal mark."""

import ast
import re

from saf_cli.errors import SafError
from saf_cli.io.graphs.edges import parse_weight

_DECIMAL_COMMA = re.compile(r"[-+−]?\d*,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # a thousand or so in one country, and about one in another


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
