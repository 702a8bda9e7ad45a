"""The kinds that --export may list."""

from saf_cli.errors import OptionError
from saf_cli.extras import needing

OUTLINED = ("rois", "qupath", "gpkg")  # these need objects or regions
EXPORTS = (*OUTLINED, "masks", "cutouts")
FOR_VOLUMES = ("rois", "masks")


def parse_exports(text: str | None) -> tuple[str, ...]:
    """Each kind once, in a fixed order. Refuses one whose library is missing."""
    wanted = [] if text is None else [word.strip().lower() for word in text.split(",")]
    for word in wanted:
        if word not in EXPORTS:
            raise OptionError(f"--export has no kind {word!r}; give any of {','.join(EXPORTS)}")
    if "gpkg" in wanted:
        with needing("geo", "--export gpkg"):
            import pyogrio  # noqa: F401
    return tuple(kind for kind in EXPORTS if kind in wanted)
