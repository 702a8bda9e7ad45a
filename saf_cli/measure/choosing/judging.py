"""How likely a candidate is to be an object: by itself, and beside the image's typical objects.

Each is judged by a network with one hidden layer. Their weights were fitted to generated scenes alone, by
`python -m benchmarks.objects_training`, which must be run again after any change to the candidates or their traits.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import expit

from saf_cli.measure.choosing.traits import Candidates

WEIGHTS = Path(__file__).with_name("weights.npz")
_COMPARED = ("size", "length", "misfit", "contrast", "own", "sharp", "cut", "grey")


@dataclass(frozen=True)
class Typical:
    """The median and the spread of the compared traits among an image's likely objects, and their mean chance."""

    medians: np.ndarray
    spreads: np.ndarray
    chance: float

    @classmethod
    def among(cls, samples: Sequence[Candidates]) -> "Typical":
        found = []
        for candidates in samples:
            chances = chances_alone(candidates)
            rows = candidates.pick(chances, 0.01)[1]
            found.append((_compared(candidates)[rows], chances[rows], candidates.runs[rows, 2]))
        traits, chances, pixels = map(np.concatenate, zip(*found, strict=True))
        if not len(traits):
            return cls(np.zeros(len(_COMPARED)), np.ones(len(_COMPARED)), 0.0)
        weights = chances**2 * pixels**0.3
        low, median, high = np.quantile(traits, (0.16, 0.5, 0.84), axis=0, weights=weights, method="inverted_cdf")
        return cls(median, (high - low) / 2, float(chances @ weights / weights.sum()))

    def larger(self, candidates: Candidates) -> np.ndarray:
        """The logarithm of each one's diameter over the typical one."""
        return candidates.traits["size"] - self.medians[_COMPARED.index("size")]


def _compared(candidates: Candidates) -> np.ndarray:
    return np.column_stack([candidates.traits[name] for name in _COMPARED])


def inputs(candidates: Candidates, typical: Typical | None = None) -> np.ndarray:
    columns = list(candidates.traits.values())
    if typical:
        apart = _compared(candidates) - typical.medians
        common = np.tile([*typical.spreads[:4], typical.chance], (len(apart), 1))
        columns += [apart, np.tanh(apart[:, :4] / (typical.spreads[:4] + 0.05) / 3), common]
    return np.column_stack(columns).astype(np.float32, copy=False)


@functools.cache
def stored_weights() -> dict[str, np.ndarray]:
    with np.load(WEIGHTS) as stored:
        return dict(stored)


def _network(name: str, values: np.ndarray) -> np.ndarray:
    """The last row of a layer is its bias."""
    hidden, last = (stored_weights()[f"{name}_{layer}"] for layer in ("hidden", "last"))
    return expit(np.maximum(values @ hidden[:-1] + hidden[-1], 0) @ last[:-1] + last[-1])


def chances_alone(candidates: Candidates) -> np.ndarray:
    return _network("alone", inputs(candidates))


def chances_beside(candidates: Candidates, typical: Typical) -> np.ndarray:
    return _network("beside", inputs(candidates, typical))
