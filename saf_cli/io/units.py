"""Units of length, as OME, ImageJ and OME-Zarr spell them."""

import math
from typing import Any

from saf_cli.io.source import Calibration

# OME's symbol, then the length in metres and the other spellings, of which the first is OME-Zarr's.
_UNITS = {
    "pm": (1e-12, ["picometer"]),
    "Å": (1e-10, ["angstrom"]),
    "nm": (1e-9, ["nanometer"]),
    "µm": (1e-6, ["micrometer", "micron", "microns", "um", "μm", "\\u00B5m"]),
    "mm": (1e-3, ["millimeter"]),
    "cm": (1e-2, ["centimeter"]),
    "in": (0.0254, ["inch"]),
    "m": (1.0, ["meter"]),
    "km": (1e3, ["kilometer"]),
}
_SYMBOLS = {name: symbol for symbol, (_, names) in _UNITS.items() for name in (symbol, *names)}


def unit_name(symbol: str) -> str:
    return _UNITS[symbol][1][0]


def calibration_in_one_unit(lengths: dict[str, tuple[Any, Any]]) -> Calibration:
    """From a size and a unit by axis, to sizes in the unit of X. Sizes that are no positive numbers are left out."""
    unit = _SYMBOLS.get(str(lengths["X"][1]))
    sizes = {}
    for axis, (text, own_unit) in lengths.items():
        try:
            size = abs(float(text))
        except (TypeError, ValueError):
            continue
        own_unit = _SYMBOLS.get(str(own_unit))
        if 0 < size < math.inf:
            sizes[axis] = size * (_UNITS[own_unit][0] / _UNITS[unit][0]) if unit and own_unit else size
    return Calibration(sizes, unit)
