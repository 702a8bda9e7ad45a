"""From the coordinates in a file of shapes to an image's pixels."""

from collections.abc import Iterator

import numpy as np
import shapely

from saf_cli.errors import SafError
from saf_cli.extras import needing
from saf_cli.io.annotations.shapes import Shapes
from saf_cli.io.images.source import Source

_DEGREES = "EPSG:4326"
_MARGIN = 0.05  # of the image's extent; shapes are cut off this far outside it
_BENDS = 256  # a straight line across the image may bend so often in another projection


def placings(found: Shapes, source: Source) -> Iterator[tuple[np.ndarray, bool, str | None]]:
    """The ways in which the shapes may lie on the image, the likeliest first: their geometries in pixels, whether
    those came from a map, and a warning if it is a guess."""
    drawn = np.array([shape.geometry for shape in found.shapes], object)
    points = shapely.get_coordinates(drawn)
    if not np.isfinite(points).all():
        raise SafError("some of its coordinates are not numbers; export it again")
    fits_globe = bool((np.abs(points) <= (360, 90)).all())
    if found.in_pixels:
        yield drawn, False, None
    elif not (source.is_map and source.frames[0].calibration.affine):
        if source.geo_tags and found.crs:
            raise SafError("it lies on a map, but the image has only control points; warp the image to a grid")
        if points[:, 1].mean() < 0:  # QGIS hangs such an image below the origin, whatever the CRS
            guess = "the image is on no map, so its coordinates are taken for pixels; check the result"
            yield shapely.transform(drawn, lambda xy: xy * (1, -1)), False, guess if fits_globe else None
        elif found.crs:
            raise SafError("it lies on a map, but the image on none; georeference the image, or draw in its pixels")
        else:
            yield drawn, False, None
    elif found.crs and source.crs:
        yield _in_pixels(_projected(drawn, found.crs, source), source), True, None
    else:
        may_be_degrees = found.in_degrees and fits_globe
        if may_be_degrees and source.crs:
            yield _in_pixels(_projected(drawn, _DEGREES, source), source), True, None
        guess = f"only {'it' if found.crs else 'the image'} has a CRS, which is taken for both; check the result"
        yield _in_pixels(drawn, source), True, guess if found.crs or source.crs else None
        if not found.crs and not (may_be_degrees and (points % 0.5).any()):
            yield drawn, False, "it has no CRS and misses the image's map, so it is taken for pixels; check the result"


def _grid(source: Source) -> np.ndarray:
    """2 × 3: from (x, y, 1) in pixels to the map."""
    grid = np.array(source.frames[0].calibration.affine)[:2, [0, 1, 3]]
    grid[:, 2] -= grid[:, :2].sum(axis=1) / 2  # the affine is that of the pixels' centres
    return grid


def _in_pixels(geometries: np.ndarray, source: Source) -> np.ndarray:
    grid = _grid(source)
    return shapely.transform(geometries, lambda xy: (xy - grid[:, 2]) @ np.linalg.inv(grid[:, :2]).T)


def _projected(geometries: np.ndarray, crs: str, source: Source) -> np.ndarray:
    """In the image's CRS. What lies far from the image is cut off first, since it may have no place in that."""
    with needing("geo", "placing it on the image's map"):
        import rasterio
        from rasterio.warp import transform, transform_bounds

    height, width = source.frames[0].shape[-2:]
    corners = np.array([(x, y, 1) for x in (0, width) for y in (0, height)]) @ _grid(source).T
    low, high = corners.min(axis=0), corners.max(axis=0)
    try:
        with rasterio.Env():
            # Unlike from_user_input, these two follow no URL.
            own = rasterio.CRS.from_epsg(int(crs[5:])) if crs.startswith("EPSG:") else rasterio.CRS.from_wkt(crs)
            images = rasterio.CRS.from_wkt(source.crs)
            if own != images:
                near = _near(geometries, transform_bounds(images, own, *low, *high), own.is_geographic)
                geometries = shapely.transform(near, lambda xy: np.column_stack(transform(own, images, *xy.T)))
    except Exception as error:  # GDAL's errors have no public base class
        raise SafError("its CRS is unknown, or cannot be converted to the image's; export it in the image's") from error
    if images.is_geographic and (low[0] < -180 or high[0] > 180):
        turned = shapely.transform(geometries, lambda xy: np.add(xy, (360 if high[0] > 180 else -360, 0)))
        return shapely.geometrycollections(np.column_stack([geometries, turned]))
    return geometries


def _near(geometries: np.ndarray, bounds: tuple[float, ...], in_degrees: bool) -> np.ndarray:
    """Their parts around these bounds, with short edges."""
    left, bottom, right, top = bounds
    right += 360 * (in_degrees and right < left)  # across the antimeridian
    extent = max(right - left, top - bottom)
    windows = [shapely.box(left + turn, bottom, right + turn, top) for turn in ((-360, 0, 360) if in_degrees else (0,))]
    window = shapely.union_all(windows).buffer(_MARGIN * extent, join_style="mitre")
    near = np.where(shapely.intersects(shapely.envelope(geometries), window), geometries, shapely.Polygon())
    sound = shapely.make_valid(near, method="structure", keep_collapsed=False)
    return shapely.segmentize(shapely.intersection(sound, window), extent / _BENDS)
