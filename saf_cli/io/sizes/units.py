"""Units of length and time, as files and users spell them."""

# OME's symbol, then the length in metres and the other spellings, of which the first is OME-Zarr's.
_LENGTHS = {
    "pm": (1e-12, ["picometer"]),
    "Å": (1e-10, ["angstrom", "\\u00C5", "\u212b"]),
    "nm": (1e-9, ["nanometer"]),
    "µm": (1e-6, ["micrometer", "micron", "um", "μm", "\\u00B5m"]),
    "mm": (1e-3, ["millimeter"]),
    "cm": (1e-2, ["centimeter"]),
    "in": (0.0254, ["inch", "inches"]),
    "dm": (0.1, ["decimeter"]),
    "ft": (0.3048, ["foot", "feet", "US survey foot"]),
    "m": (1.0, ["meter"]),
    "km": (1e3, ["kilometer"]),
}
_SYMBOLS = {symbol: symbol for symbol in _LENGTHS} | {
    spelling: symbol
    for symbol, (_, names) in _LENGTHS.items()
    for name in names
    for singular in (name.lower(), name.replace("meter", "metre").lower())
    for spelling in (singular, singular + "s")
}
# The unit in which a size is reported, and the least size in metres for which it is taken.
_REPORTED = (("m", 1e-2), ("mm", 1e-4), ("µm", 1e-8), ("nm", 0.0))
# Likewise for time.
_TIMES = {
    "ns": ["nanosecond"],
    "µs": ["microsecond", "usec", "us"],
    "ms": ["millisecond", "msec"],
    "s": ["second", "sec"],
    "min": ["minute"],
    "h": ["hour", "hr"],
    "d": ["day"],
}


def length_symbol(name: object) -> str | None:
    """None for anything that is no known unit of length."""
    text = str(name).strip()
    return _SYMBOLS.get(text) or (_SYMBOLS.get(text.lower()) if len(text) > 2 else None)


def time_symbol(name: object) -> str | None:
    spellings = {str(name), str(name).lower().removesuffix("s")}
    return next((symbol for symbol, names in _TIMES.items() if spellings & {symbol, *names}), None)


def unit_name(symbol: str) -> str:
    return _LENGTHS[symbol][1][0]


def metres(symbol: str | None) -> float | None:
    """The length of a unit. A degree has none."""
    return _LENGTHS[symbol][0] if symbol in _LENGTHS else None


def ratio(unit: str | None, other: str | None) -> float:
    """One `unit` in `other` units; 1 unless both are lengths."""
    first, second = metres(unit), metres(other)
    return first / second if first and second else 1.0


def reported_unit(size: float, unit: str | None) -> str | None:
    """The same unit for the same size, however a file states it. Maps in feet stay in feet."""
    if unit == "ft" or not (length := metres(unit)):
        return unit
    return next(symbol for symbol, least in _REPORTED if size * length >= least * (1 - 1e-6))
