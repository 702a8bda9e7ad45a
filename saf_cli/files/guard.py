"""Guarded reading: whatever a format library raises, warns or logs becomes one clear error, or silence.

Text is UTF-8, or UTF-16 if a byte order mark says so, as Windows and spreadsheets save it.
"""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import webencodings

from saf_cli.errors import SafError
from saf_cli.host import silencing

_LIBRARIES: tuple[str, ...] = ("PIL", "pi_heif", "tifffile", "imagecodecs", "zarr", "numcodecs")
_LIBRARIES += ("nibabel", "pydicom", "rasterio", "pyogrio", "czifile", "liffile", "nd2", "mrcfile", "nrrd", "h5py")

_DOS_END_OF_FILE = "\x1a"


def silence_libraries() -> AbstractContextManager[None]:
    """Hides the warnings and the logs of the libraries that read and write files."""
    return silencing(*_LIBRARIES, module="|".join((*_LIBRARIES, r"saf_cli\.io\.")))  # some warn in saf's name


def damaged(detail: str) -> SafError:
    return SafError(f"the file is damaged or cut short ({detail}); copy or export it again")


def require_bytes(needed: int, size: int, deflation: int = 1) -> None:
    """Refuse a file that is too short for its header's claim. Unpacked, it may be `deflation` times its `size`."""
    if needed > size * deflation:
        raise damaged(f"its header needs {needed:,} bytes but it has {size:,}")


def utf8_name(path: Path, library: str) -> str:
    """The path for a library that takes only UTF-8. It is absolute, so that it cannot be taken for a URL."""
    name = str(path.absolute())
    if name != name.encode(errors="replace").decode():
        raise SafError(f"{library} cannot open a path that is not UTF-8; rename it")
    return name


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
    """Puts `subject`, such as a mask's path, before the message of each SafError within the block, once."""
    try:
        yield
    except SafError as error:
        raise SafError(f"{subject}: " + str(error).removeprefix(f"{subject}: ")) from error


def read_text(path: Path, *, lenient: bool = False) -> str:
    """The text, with "\\n" as its line end. Errors leave out the file's name.

    An older code page cannot be told from the bytes, so it is an error that names the line. A caller that needs only
    the ASCII characters passes `lenient`, and gets U+FFFD for the others.
    """
    with decoding():
        try:
            text, _ = webencodings.decode(path.read_bytes(), "utf-8", "replace" if lenient else "strict")
        except UnicodeDecodeError as error:
            line = len(error.object[: error.start + 1].splitlines())
            raise SafError(
                f"line {line} is not {error.encoding.upper()} text, but perhaps in an older code page; save the file "
                "as UTF-8, which Excel calls CSV UTF-8"
            ) from error
    if "\0" in text:
        raise SafError("it holds binary data, UTF-32, or UTF-16 without a byte order mark; save it as UTF-8 text")
    # Files that were joined have a mark each. "\r\r\n" is what Python's csv module often writes on Windows.
    return re.sub(r"\r{1,2}\n|\r", "\n", text.replace("\ufeff", "").rstrip(_DOS_END_OF_FILE))


def without_fences(text: str) -> str:
    """Text that was copied from Markdown, with empty lines in place of the fences around it."""
    return re.sub(r"(?m)^[ \t]*(```+|~~~+)[ \t]*[\w+-]*[ \t]*$", "", text)


def decoded_line(line: bytes) -> str:
    """A line of a header that binary data may follow. A lone byte 0xB5 is the µ of a unit, as Windows writes it."""
    return line.decode("utf-8-sig", "surrogateescape").replace("\udcb5", "µ")
