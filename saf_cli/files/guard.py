"""Turns whatever a format library raises, warns or logs into one clear error, or into silence."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from saf_cli.errors import SafError
from saf_cli.host import silencing

_LIBRARIES: tuple[str, ...] = ("PIL", "pi_heif", "tifffile", "imagecodecs", "zarr", "numcodecs")
_LIBRARIES += ("nibabel", "pydicom", "rasterio", "pyogrio", "czifile", "liffile", "nd2", "mrcfile", "nrrd", "h5py")


def silence_libraries() -> AbstractContextManager[None]:
    """Hides the warnings and the logs of the libraries that read and write files."""
    return silencing(*_LIBRARIES, module="|".join((*_LIBRARIES, r"saf_cli\.io\.")))  # some warn in saf's name


def damaged(detail: str) -> SafError:
    return SafError(f"the file is damaged or cut short ({detail}); copy or export it again")


def require_bytes(needed: int, size: int, deflation: int = 1) -> None:
    """Refuse a file that is too short for its header's claim. Unpacked, it may be `deflation` times its `size`."""
    if needed > size * deflation:
        raise damaged(f"its header needs {needed:,} bytes but it has {size:,}")


@contextmanager
def decoding() -> Iterator[None]:
    """Turns any exception within the block into a SafError. Decoders raise nearly any kind on a damaged file."""
    try:
        with silence_libraries():
            yield
    except SafError:
        raise
    except MemoryError as error:
        raise SafError("there is not enough memory to decode it; convert it to a tiled TIFF or Zarr") from error
    except (NotImplementedError, ImportError) as error:
        raise SafError(f"its encoding is not supported ({_brief(error)}); save it again as PNG or TIFF") from error
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise SafError(f"cannot read it ({error.strerror.lower()}); check the path and its permissions") from error
        raise damaged(_brief(error)) from error


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:120] or type(error).__name__


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Puts `subject`, such as a mask's path, before the message of each SafError within the block."""
    try:
        yield
    except SafError as error:
        raise SafError(f"{subject}: {error}") from error
