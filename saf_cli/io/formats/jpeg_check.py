"""Finding out that a JPEG's data is damaged. libjpeg only warns of that, and Pillow drops its warnings."""

import re
from pathlib import Path

from saf_cli.files.guard import damaged

_HARMLESS_PADDING = 64  # bytes; some cameras leave a few before a marker


def check_jpeg(path: Path) -> str | None:
    """Refuses a file whose pixels are partly made up, and returns a warning if they may be."""
    import simplejpeg

    data = path.read_bytes()
    try:
        simplejpeg.decode_jpeg(data, "gray", min_height=1, min_width=1, min_factor=8, strict=True)
    except ValueError as error:
        complaint = str(error)
    else:
        return None
    ends_early = "Premature end" in complaint
    if "premature end of data" in complaint or (ends_early and data.endswith(bytes(_HARMLESS_PADDING))):
        raise damaged("its data ends within the pixels")
    padding = re.search(r"(\d+) extraneous bytes before marker 0x(..)", complaint)
    # Only the markers from d0 to d9 follow pixels.
    harmless = padding and (int(padding[1]) <= _HARMLESS_PADDING or not "d0" <= padding[2] <= "d9")
    if ends_early or (complaint.startswith("Corrupt") and not harmless):
        return f"the file may be damaged ({complaint}); look at the overlay, and copy or export it again"
    return None
