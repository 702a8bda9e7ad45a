"""The final ids, darkest prototype first unless strokes give the order."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from saf_cli.compiled.tables import look_up
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.models.prototypes import class_means, darkest_first, keep_labels, label_type


@dataclass(frozen=True)
class Numbering(Stage):
    ids: np.ndarray

    @classmethod
    def fit(cls, state: WorkingState) -> Self:
        """Empty labels are dropped, but a palette keeps its unused colours."""
        if state.palette is None:
            kept, used = keep_labels(state.centres, np.bincount(state.labels, minlength=len(state.centres)) > 0)
            means = class_means(
                state.pictures, state.scaling, look_up(kept, state.labels), len(used), mend=not state.options.channels
            )
        else:
            kept, means = np.arange(len(state.centres)), state.palette
        order = darkest_first(means)
        state.prototypes = means[order]
        stage = cls((np.argsort(order) + 1).astype(label_type(len(order)))[kept])
        stage.apply(state)
        return stage

    @classmethod
    def fit_guided(cls, state: WorkingState) -> Self:
        c, mend = state.options.c, not state.options.channels
        state.prototypes = class_means(state.pictures, state.scaling, state.labels, c, mend=mend)
        stage = cls(np.arange(1, c + 1, dtype=label_type(c)))
        stage.apply(state)
        return stage

    def apply(self, state: WorkingState) -> None:
        state.labels = look_up(self.ids, state.labels.astype(np.uint16, copy=False))

    def to_arrays(self) -> dict[str, object]:
        return {"ids": self.ids}

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        count = stored.sizes["prototypes"]
        return cls(stored.integer("ids", 1, count, "survivors").astype(label_type(count)))
