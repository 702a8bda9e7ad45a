"""Which size counts where a file states several. --pixel-size replaces whichever does."""

import math
from dataclasses import replace

import numpy as np

from saf_cli.io.sizes.calibration import Calibration
from saf_cli.io.sizes.units import metres, ratio

_FINEST_PRINT_DPI = 2400
_SCREEN_DPI = (1, 72, 96)
# 100, 200 and 400 are left out: they are 254, 127 and 63.5 µm, which detectors have too.
_USUAL_DPI = (*_SCREEN_DPI, 120, 144, 150, 180, 220, 240, 300, 350, 360, 600, 720, 1200, 2400)


def best_calibration(metadata: Calibration, maker: Calibration, resolution: Calibration) -> Calibration:
    """The format's own `metadata`, which a user may have corrected; then a `maker`'s tag; then the `resolution` tags.

    A print resolution or a placeholder is no size, wherever a program has copied it to.
    """
    if metadata.unit != "m":  # in metres it was meant, as with --pixel-size 1m
        metadata = without_placeholder(metadata)
    maker, resolution = without_placeholder(maker), without_placeholder(resolution, ("mm", "cm", "m"))
    if metadata.sizes and metadata.unit and not _print_dpi(metadata):
        return metadata
    if maker.sizes:
        return replace(maker, shape_windows=False)
    if metadata.sizes and not metadata.unit:  # it still gives a voxel's proportions
        return metadata
    stated = metadata if metadata.sizes else replace(resolution, shape_windows=False)
    if not (dpi := _dpi(stated)):
        return Calibration()
    if (printed := _print_dpi(stated)) in _SCREEN_DPI:
        return Calibration()
    if printed:
        return Calibration(
            note=f"its {printed} dpi is a print resolution, so sizes are in pixels; "
            f"if it was scanned at that, give --pixel-size {ratio('in', 'µm') / printed:.4g}um"
        )
    if dpi <= _FINEST_PRINT_DPI:
        doubt = f"its pixel size is its {dpi:.4g} dpi, which may be a print resolution; if so, give --pixel-size"
        return replace(stated, note=doubt)
    return stated


def without_placeholder(stated: Calibration, units: tuple[str, ...] = ("m",)) -> Calibration:
    """Less the sizes of exactly one of these `units`, which programs write for an axis that was never calibrated."""
    ones = [ratio(unit, stated.unit) for unit in units if metres(stated.unit)]
    sizes = {axis: size for axis, size in stated.sizes.items() if not np.isclose(size, ones, 1e-6, 0).any()}
    return replace(stated, sizes=sizes if "X" in sizes else {})


def on_map(own: Calibration, placed: Calibration) -> Calibration:
    """The place is the map's. So are the sizes, unless the format's own metadata states them, as for --pixel-size."""
    if own.sizes and own.shape_windows:
        return replace(own, affine=placed.affine, affine_unit=placed.unit)
    return replace(placed, shape_windows=False)


def _dpi(calibration: Calibration) -> float | None:
    is_length = "X" in calibration.sizes and metres(calibration.unit)
    return ratio("in", calibration.unit) / calibration.sizes["X"] if is_length else None


def _print_dpi(calibration: Calibration) -> int | None:
    """The dots per inch, if they were chosen for paper or a screen. A measured size is hardly ever such a number."""
    if not (dpi := _dpi(calibration)) or not 1 <= round(dpi) <= _FINEST_PRINT_DPI:
        return None
    if calibration.unit == "in":
        # By way of PNG's whole pixels per metre, 96 dpi become 95.99.
        return round(dpi) if abs(dpi - round(dpi)) < 0.02 else None
    for usual in _USUAL_DPI:
        dots, exact = dpi / 2.54, usual / 2.54
        # Dots per centimetre are often rounded or cut.
        is_rounded = abs(dots - exact) < 0.02 or round(dots, 4) in (round(exact, 1), round(exact), int(exact))
        if is_rounded if calibration.unit == "cm" else math.isclose(dpi, usual, rel_tol=1e-5):
            return usual
    return None
