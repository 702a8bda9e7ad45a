"""Text files: UTF-8, or UTF-16 if a byte order mark says so, as Windows and spreadsheets save them."""

import re
from pathlib import Path

import webencodings

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding

_DOS_END_OF_FILE = "\x1a"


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
