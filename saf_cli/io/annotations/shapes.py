"""What a file of shapes holds, whichever program wrote it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class DrawnClass(NamedTuple):
    """It has a name, an id, or both. `colour` is 8-bit RGB."""

    name: str = ""
    id: int | None = None
    colour: tuple[int, ...] | None = None

    def __str__(self) -> str:
        return self.name or str(self.id)


class Shape(NamedTuple):
    """A geometry of shapely's. In pixels, (0, 0) is the top left corner of the first one.

    The slice `z` and the time `t` count from 0, as does `page`, ImageJ's one number for a channel, slice and time.
    They are None where the file does not say.
    """

    geometry: Any
    class_: DrawnClass | None = None
    z: int | None = None
    t: int | None = None
    page: int | None = None

    @property
    def is_background(self) -> bool:
        """By the names that Labkit and QuPath give it."""
        return str(self.class_).casefold() in ("background", "ignore*", "ignore")


@dataclass
class Shapes:
    """`crs` is WKT or an EPSG code. `in_pixels` says that the program which wrote them knows no maps. Those of plain
    GeoJSON are `in_degrees` by its standard, which many writers ignore. Those `from_qupath` say nothing of their plane
    if they all lie on the first.

    `size` is that of the image that they were drawn on, from X upwards, if the file says. `unclear` is why their
    classes cannot be told, which does not matter to a mask. `notes` say what was chosen.
    """

    shapes: list[Shape]
    crs: str | None = None
    in_pixels: bool = False
    in_degrees: bool = False
    from_qupath: bool = False
    size: tuple[int, ...] | None = None
    unclear: str | None = None
    notes: list[str] = field(default_factory=list)
