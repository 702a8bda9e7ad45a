"""Text files, however they were saved."""

import codecs
import re
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.files.guard import decoding

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_DOS_END_OF_FILE = "\x1a"


def read_text(path: Path, *, lenient: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, without a byte-order mark and with "\\n" as its line end.

    A legacy code page cannot be told from the bytes, so it is an error that names the line. A caller that needs only
    the ASCII characters passes `lenient`, and gets U+FFFD for the others. Errors leave out the file's name.
    """
    with decoding():
        data = Path(path).read_bytes()
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "replace" if lenient else "strict")
    except UnicodeDecodeError as error:
        line = _unix_lines(data[: error.start].decode(encoding)).count("\n") + 1
        raise SafError(
            f"line {line} is not {encoding.upper()} text (byte 0x{data[error.start]:02X}, perhaps of a legacy code "
            "page); save the file as UTF-8"
        ) from error
    return _cleaned(text)


def read_western_text(path: Path) -> str:
    """As `read_text`, but what is not UTF-8 is taken for Windows-1252."""
    with decoding():
        data = Path(path).read_bytes()
    encoding = _encoding(data)
    try:
        return _cleaned(data.decode(encoding))
    except UnicodeDecodeError:
        if encoding == "utf-8":
            data, encoding = data.replace(codecs.BOM_UTF8, b""), "cp1252"
        return _cleaned(data.decode(encoding, "replace"))


def without_fences(text: str) -> str:
    """Text that was copied from Markdown, with empty lines in place of the fences around it."""
    return re.sub(r"(?m)^[ \t]*(```+|~~~+)[ \t]*[\w+-]*[ \t]*$", "", text)


def decoded_line(line: bytes) -> str:
    """A line of a header that binary data may follow. What is not UTF-8 is taken for Windows-1252."""
    try:
        return line.decode("utf-8-sig")
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def _cleaned(text: str) -> str:
    text = text.rstrip("\0" + _DOS_END_OF_FILE)
    if "\0" in text:
        raise SafError("it holds binary data, not text; save it as plain UTF-8 text")
    return _unix_lines(text.replace("\ufeff", ""))


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, the zero bytes of digits, separators and line ends give the width and the byte order away.
    head = data[:4096].rstrip(b"\0")
    if head.count(0) <= len(head) // 16:
        return "utf-8"
    if not any(head[2::4] + head[3::4]):
        return "utf-32-le"
    if not any(head[0::4] + head[1::4]):
        return "utf-32-be"
    return "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"


def _unix_lines(text: str) -> str:
    # "\r\r\n" is what Python's csv module writes on Windows to a file opened in text mode.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
