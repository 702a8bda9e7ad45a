"""How large an image's pixels are, and where they lie. Every length, area and position comes from here."""

import math
from dataclasses import dataclass

import numpy as np

from saf_cli.picture import Box

PIXELS, DEGREE = "px", "degree"


@dataclass(frozen=True)
class Globe:
    """The ellipsoid under a map in degrees, or in Web Mercator. `radius` is the equator's, in metres."""

    radius: float = 6378137.0  # WGS 84
    flattening: float = 1 / 298.257223563
    web_mercator: bool = False

    def metres_per_unit(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The length on the ground of one unit of the map, eastwards and northwards, at the map's coordinate `y`."""
        latitude = np.arctan(np.sinh(y / self.radius)) if self.web_mercator else np.radians(y)
        cosine, eccentricity_squared = np.abs(np.cos(latitude)), self.flattening * (2 - self.flattening)
        bulge = 1 - eccentricity_squared * np.sin(latitude) ** 2
        east, north = cosine / bulge**0.5, (1 - eccentricity_squared) / bulge**1.5
        if self.web_mercator:
            return east, north * cosine
        return east * math.radians(self.radius), north * math.radians(self.radius)


EARTH = Globe()


@dataclass(frozen=True)
class Geometry:
    """The size and position of an image's pixels.

    `sizes` are a pixel's sides in `unit`. `affine` is a 3 × 4 matrix that maps the indices (x, y, z, 1) of a pixel's
    centre to world coordinates in `world_unit`. What is not known is None; areas then count pixels. On a map in
    degrees or in Web Mercator, lengths and areas are those on the `globe`, and depend on the place. `in_scanner` says
    that even a single slice lies in three dimensions. `in_template` says that the affine distorts the image to fit
    an atlas, so that only `sizes` tell its shape.

    A place is a row of pixel indices, (y, x) or (z, y, x), which are whole at a pixel's centre.
    """

    ndim: int
    sizes: tuple[float, ...] | None = None
    unit: str | None = None
    affine: np.ndarray | None = None
    world_unit: str | None = None
    globe: Globe = EARTH
    in_scanner: bool = False
    in_template: bool = False

    @property
    def on_globe(self) -> bool:
        """Whether a pixel's size depends on where it is."""
        return (self.unit == DEGREE or self.globe.web_mercator) and self.affine is not None and self.ndim == 2

    @property
    def length_unit(self) -> str:
        return "m" if self.on_globe else self.unit if self.sizes and self.unit and self.unit != DEGREE else PIXELS

    @property
    def area_unit(self) -> str:
        """The unit of an area, or of a volume if the image is one."""
        return PIXELS if self.length_unit == PIXELS else self.length_unit + "²³"[self.ndim - 2]

    @property
    def world_axes(self) -> str:
        """The columns of `to_world` that mean something."""
        return "xyz" if self.in_scanner else "xyz"[: self.ndim]

    def to_world(self, places: np.ndarray) -> np.ndarray:
        """The world coordinates (x, y, z) of each place. Without an affine they stay indices."""
        affine = np.eye(3, 4) if self.affine is None else self.affine
        return np.asarray(places, float)[..., ::-1] @ affine[:, : self.ndim].T + affine[:, 3]

    def pixel_areas(self, places: np.ndarray) -> np.ndarray:
        """The area or volume of the pixel at each place."""
        area = math.prod(np.diag(self._flat_metric()))
        if not (self.on_globe and self.affine is not None):
            return np.full(len(places), area)
        # Gauss's two points, since the scale changes within a pixel.
        y, spread = self.to_world(places)[:, 1], math.hypot(*self.affine[1, :2]) / math.sqrt(12)
        south, north = (np.multiply(*self.globe.metres_per_unit(y + shift)) for shift in (-spread, spread))
        return area * (south + north) / 2

    def areas_in(self, box: Box) -> np.ndarray:
        """The area or volume of each pixel of a box, read-only. Their sum is the area of a label or of an object."""
        shape = [part.stop - part.start for part in box]
        if not self.on_globe:
            return np.broadcast_to(self.pixel_areas(np.zeros((1, self.ndim)))[0], shape)
        assert self.affine is not None
        # Unless the map is rotated, all pixels of a row are alike.
        rows, columns = box
        columns = columns if self.affine[1, 0] else slice(0, 1)
        areas = self.pixel_areas(np.mgrid[rows, columns].reshape(2, -1).T)
        return np.broadcast_to(areas.reshape(shape[0], -1), shape)

    def metric(self, places: np.ndarray) -> np.ndarray:
        """For each place, the matrix that turns a small offset in pixels into one in `length_unit`.

        Both offsets are (y, x) or (z, y, x). The second has axes at right angles, and its x runs along the image's
        rows, so that on a plain grid the matrix just holds the pixel's sides.
        """
        if not self.on_globe:
            return np.broadcast_to(self._flat_metric(), (len(places), self.ndim, self.ndim))
        assert self.affine is not None
        scales = np.column_stack(self.globe.metres_per_unit(self.to_world(places)[:, 1]))
        return _along_rows(scales[:, :, None] * self.affine[:2, :2])

    def _flat_metric(self) -> np.ndarray:
        """The metric before a globe stretches it. It is sheared where the grid is, as by a tilted CT gantry."""
        if self.on_globe and self.affine is not None:
            return _along_rows(self.affine[:2, :2])
        if self.length_unit == PIXELS or self.sizes is None:
            return np.eye(self.ndim)
        if self.affine is None or self.in_template:
            return np.diag(self.sizes)
        if not (lengths := np.linalg.norm(self.affine[:, : self.ndim], axis=0)).all():
            return np.diag(self.sizes)
        # Files round their directions, which leaves a right angle a little off.
        return _along_rows(self.affine[:, : self.ndim] / lengths).round(9) * self.sizes


def _along_rows(steps: np.ndarray) -> np.ndarray:
    """A metric from the steps along x, y and z, which are columns. They are turned so that the first lies along x."""
    turned = np.asarray(np.linalg.qr(steps, mode="r"))
    signs = np.where(np.diagonal(turned, axis1=-2, axis2=-1) < 0, -1, 1)
    return (turned * signs[..., None])[..., ::-1, ::-1]
