"""Which channels count."""

from collections.abc import Sequence

from saf_cli.errors import SafError

_RGB = {"r": 1, "g": 2, "b": 3, "red": 1, "green": 2, "blue": 3}


def channel_numbers(given: Sequence[int | str], count: int, names: Sequence[str] = ()) -> tuple[int, ...]:
    """Numbers from 1, in ascending order. `names` are the image's own; without any, three channels are r, g and b."""
    numbers = set()
    for channel in given:
        matches = [channel] if isinstance(channel, int) else _named(channel, count, names)
        if len(matches) != 1 or matches[0] > count:
            known = f", or one of {', '.join(filter(None, names))}" if any(names) else ""
            cause = "several channels called" if len(matches) > 1 else "no channel"
            raise SafError(f"it has {cause} {channel!r}; give --channels a number from 1 to {count}{known}")
        numbers.add(matches[0])
    return tuple(sorted(numbers))


def _named(wanted: str, count: int, names: Sequence[str]) -> list[int]:
    if not any(names):
        return [_RGB[wanted.casefold()]] if count == 3 and wanted.casefold() in _RGB else []
    loose = [name.strip().casefold() for name in names]
    # GDAL adds an ENVI band's wavelength to its name, as in "nir (850 Nanometers)".
    short = [name.partition(" (")[0] for name in loose]
    spellings = ((wanted, names), (wanted.casefold(), loose), (wanted.casefold(), short))
    found = ([number for number, name in enumerate(own, 1) if name == text] for text, own in spellings)
    return next(filter(None, found), [])


def channel_indices(given: Sequence[int | str] | None, count: int) -> tuple[int, ...] | None:
    """Indices from 0; None for all."""
    return None if given is None else tuple(number - 1 for number in channel_numbers(given, count))
