"""The rarer formats of the registry, through imageio's Pillow plug-in."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import imageio.v3 as imageio
import numpy as np
from PIL import Image

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged
from saf_cli.io.formats.pillow import own_pixel_limit
from saf_cli.io.images.colour import Encoding, View
from saf_cli.io.images.frames import apply_axes, whole_frame
from saf_cli.io.images.limits import TOO_MANY_PIXELS
from saf_cli.io.images.source import Source


@own_pixel_limit
def open_with_imageio(path: Path, axes: str | None, resources: ExitStack, view: View = "auto") -> Source:
    with _opened(path) as file:
        header = file.metadata(index=0, exclude_applied=False)
    own = header["mode"]
    alpha = own.endswith("A") or "transparency" in header
    if own == "CMYK" or (own == "P" and view == "stored"):
        mode = own
    else:
        mode = ("L" if own in ("1", "L", "LA") else "RGB") + "A" * alpha

    @own_pixel_limit
    def load() -> np.ndarray:
        with _opened(path) as file:
            return file.read(index=0, mode=mode)

    encoding = Encoding.of_mode(mode, header.get("icc_profile"))
    frame = whole_frame(header["shape"][::-1], len(mode), np.dtype(np.uint8), load, encoding.under(view), resources)
    return Source(path, apply_axes([frame], axes))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # Given a name, imageio would look for archives and addresses in it.
    with path.open("rb") as stream:
        try:
            file = imageio.imopen(stream, "r", plugin="pillow")
        except OSError as error:
            if isinstance(error.__cause__, Image.DecompressionBombError):
                raise SafError(TOO_MANY_PIXELS) from error
            raise damaged("its header cannot be read") from error
        with file:
            yield file
