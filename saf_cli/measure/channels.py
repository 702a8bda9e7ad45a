"""What the tables call an image's channels."""

from collections import Counter
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Channels:
    """`names` are the file's own, if it has any. The `dead` channels, from 0, hold no data."""

    count: int
    colour: bool
    names: tuple[str, ...] = ()
    dead: tuple[int, ...] = ()

    @property
    def by_place(self) -> list[str]:
        """The end of each channel's headings, whatever its name."""
        places = "rgb" if self.colour else range(1, self.count + 1)
        return [""] if self.count == 1 else [f"_{place}" for place in places]

    @property
    def by_name(self) -> list[str]:
        """The same with its name, unless that could be taken for another channel's."""
        places = self.by_place
        names = [f"_{' '.join(name.split())}" for name in self.names or [""] * self.count]
        uses = Counter([*names, *places, "_"])
        return [name if uses[name] == 1 else place for name, place in zip(names, places, strict=True)]

    def columns(self, measure: str, endings: list[str], values: np.ndarray) -> dict[str, np.ndarray]:
        """`values` has a row for each channel. Those of dead channels become NaN."""
        rows = enumerate(zip(endings, values, strict=True))
        return {measure + ending: row * np.nan if channel in self.dead else row for channel, (ending, row) in rows}
