"""What graph formats share: nodes by name, checked weights, and the matrix that they make."""

import math
import unicodedata
from array import array
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from saf_cli.errors import SafError

UNWEIGHTED = "none"
WEIGHT_NAMES = ("weight", "weights", "edgeweight", "w", "value", "count", "strength", "similarity")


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


class GraphBuilder:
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
