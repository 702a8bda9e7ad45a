"""The entries of a picture's legend."""

from dataclasses import dataclass

import numpy as np

from saf_cli.legend import Legend
from saf_cli.render.text import title


@dataclass(frozen=True)
class Key:
    """For each label: its id with its name, its colour and its share."""

    titles: list[str]
    colours: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, legend: Legend, sizes: np.ndarray) -> "Key":
        pairs = zip(legend.all_ids(len(sizes)), legend.all_names(len(sizes)), strict=True)
        titles = [title(id_, name) for id_, name in pairs]
        return cls(titles, legend.all_colours(len(sizes)), sizes / sizes.sum())
