"""What a file of shapes holds, whichever program wrote it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

NO_SHAPES = "it holds no shapes; draw some, and save it again"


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
    They are None where the file does not say. QuPath tells a cell that it has found, a detection, from an annotation.
    """

    geometry: Any
    class_: DrawnClass | None = None
    z: int | None = None
    t: int | None = None
    page: int | None = None
    is_detection: bool = False

    @property
    def is_background(self) -> bool:
        """By the names that Labkit, QuPath and LabelMe give it."""
        return self._name.strip("_*") == "background"

    @property
    def is_ignored(self) -> bool:
        """QuPath ignores every class that ends in a star, and LabelMe has __ignore__."""
        return self._name.endswith("*") or self._name.strip("_") == "ignore"

    @property
    def is_region(self) -> bool:
        """QuPath's Region* says where to work, and nothing of what lies there."""
        return self._name == "region*"

    @property
    def _name(self) -> str:
        return str(self.class_).casefold()


@dataclass
class Shapes:
    """`crs` is WKT or an EPSG code. `in_pixels` says that the program which wrote them knows no maps. Those of plain
    GeoJSON are `in_degrees` by its standard, which many writers ignore. Those `from_qupath` say nothing of their plane
    if they all lie on the first. `upright` ones were drawn on a photo as it is shown, and not as it is stored.

    `size` is that of the image that they were drawn on, from X upwards, if the file says. `unclear` is why their
    classes cannot be told, which does not matter to a mask. `notes` say what was chosen.
    """

    shapes: list[Shape]
    crs: str | None = None
    in_pixels: bool = False
    in_degrees: bool = False
    from_qupath: bool = False
    upright: bool = False
    size: tuple[int, ...] | None = None
    unclear: str | None = None
    notes: list[str] = field(default_factory=list)
