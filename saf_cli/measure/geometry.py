"""How large an image's pixels are, and where they lie."""

import math
from dataclasses import dataclass

import numpy as np

PIXELS, DEGREE = "px", "degree"
_SEMI_MAJOR, _ECCENTRICITY_SQUARED = 6378137.0, 0.00669437999014  # of WGS 84


@dataclass(frozen=True)
class Geometry:
    """The size and position of an image's pixels.

    `sizes` are a pixel's sides in `unit`. `affine` is a 3 × 4 matrix that maps the indices (x, y, z, 1) of a pixel's
    centre to world coordinates in `world_unit`. What is not known is None; areas then count pixels.
    """

    ndim: int
    sizes: tuple[float, ...] | None = None
    unit: str | None = None
    affine: np.ndarray | None = None
    world_unit: str | None = None

    @property
    def on_globe(self) -> bool:
        """Whether the world's x and y are longitude and latitude, so that a pixel's area depends on where it is."""
        return self.unit == DEGREE and self.affine is not None and self.ndim == 2

    @property
    def length_unit(self) -> str:
        return "m" if self.on_globe else self.unit if self.sizes and self.unit and self.unit != DEGREE else PIXELS

    @property
    def area_unit(self) -> str:
        """The unit of an area, or of a volume if the image is one."""
        return PIXELS if self.length_unit == PIXELS else self.length_unit + "²³"[self.ndim - 2]

    def pixel_areas(self, places: np.ndarray) -> np.ndarray:
        """The area or volume of the pixel at each row of `places`."""
        if self.length_unit == PIXELS or self.sizes is None:
            return np.ones(len(places))
        area = math.prod(self.sizes) * self._squareness
        if not self.on_globe:
            return np.full(len(places), area)
        latitude = np.radians(self.to_world(places)[:, 1])
        radii = _SEMI_MAJOR**2 * (1 - _ECCENTRICITY_SQUARED) / (1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2) ** 2
        return area * math.radians(1) ** 2 * radii * np.abs(np.cos(latitude))

    @property
    def _squareness(self) -> float:
        """A pixel's size divided by the product of its sides: below 1 if it is sheared, as by a tilted CT gantry."""
        if self.affine is None or not (lengths := np.linalg.norm(self.affine[:, : self.ndim], axis=0)).all():
            return 1.0
        steps = self.affine[:, : self.ndim] / lengths
        return round(math.sqrt(abs(np.linalg.det(steps.T @ steps))), 9)

    def to_world(self, places: np.ndarray) -> np.ndarray:
        """Convert rows of pixel indices, (y, x) or (z, y, x), to rows of world coordinates (x, y, z)."""
        affine = np.eye(3, 4) if self.affine is None else self.affine
        return places[:, ::-1] @ affine[:, : self.ndim].T + affine[:, 3]
