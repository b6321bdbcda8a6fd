"""A file to be read, and its content as UTF-8 text, however it was encoded."""

import codecs
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ope.errors import InputError, show
from ope.logs.formats.compression import read_decompressed
from ope.logs.table.names import ColumnMap
from ope.spaces import Space

# The marks of UTF-32 begin as those of UTF-16 do, so they come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Files that we can name but not read, by the pattern of their first bytes.
_NOT_TEXT = {
    rb"\x80[\x02-\x05]": "a pickle, which could run code and is never opened",
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x89HDF": "an HDF5 file that was compressed again",
    rb"SQLite format": "a database",
    rb"ARROW1": "a Feather file",
    rb"PAR1": "a Parquet file that was compressed again",
    rb"PK\x03\x04": "an archive or workbook that was compressed again",
    rb"(?s:.{257})ustar": "a tar archive",
}

# Windows-1252, with its five unassigned bytes kept apart as in Latin-1.
_WESTERN = "".join(bytes([i]).decode("cp1252", "ignore") or chr(i) for i in range(256))
_OTHER_ENCODINGS = [
    "cp1251",
    "gbk",
    "cp932",
    "cp949",
    "big5",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
]
ACCENTED = "[^\x00-\x7f\xa0]"
# Western words have an accent here and there. Other scripts, read as Western, have little else.
NOT_WESTERN = (
    f"{ACCENTED}{{3}}"  # three accents in a row
    f"|(^|[\x00-@]){ACCENTED}{{2}}($|[\x00-@])"  # a word of just two
    f"|[ÂÃ]{ACCENTED}"  # UTF-8
    "|[\x80-\x9f]"  # an unassigned byte
)


class Text(NamedTuple):
    utf8: bytes  # with "\n" between its lines
    assumed_western: bool  # whether Windows-1252 had to be assumed


@dataclass(frozen=True, eq=False)
class LogFile:
    """A file or folder that exists, with those options of `load` that a format may need."""

    path: Path
    columns: ColumnMap | None
    sheet: str | None
    encoding: str | None
    action_space: Space | None = None
    time_limit: int | None = None

    @cached_property
    def text(self) -> Text:
        """The content, decompressed and decoded. A file that is not text is refused."""
        content = read_decompressed(self.path)
        for magic, what in _NOT_TEXT.items():
            if re.match(magic, content):
                raise _unreadable(self.path, what)
        content, assumed_western = _decode(content, self.encoding, self.path)
        head = content[:1000]
        if b"\0" in head and re.search(rb"[\x01-\x08\x0e-\x19]", head):
            raise _unreadable(self.path, "not text")
        content = _plain_lines(content)
        if not content or content.isspace():
            raise InputError(f"{self.path} is empty. Export or copy it again.")
        return Text(content, assumed_western)


def unknown_encoding(text: str, place: str) -> InputError:
    """The error for text that does not read as Windows-1252."""
    from charset_normalizer import from_bytes

    written = bytes(_WESTERN.index(character) for character in text if character in _WESTERN)
    matches = list(from_bytes(written, cp_isolation=_OTHER_ENCODINGS))[:3]
    readings = "".join(f" As {match.encoding!r} it reads {show(str(match))}." for match in matches)
    return InputError(
        f"The file is not all UTF-8, and {place} has {show(text)} if it is Western text.{readings} "
        "Save the file as UTF-8, or pass its encoding, as in encoding='cp1252' (--encoding)."
    )


def _decode(content: bytes, encoding: str | None, path: Path) -> Text:
    """A byte-order mark overrules `encoding`. With neither, try UTF-8 and then Windows-1252."""
    marked = _marked_encoding(content)
    known = marked or encoding or _unmarked_utf16(content)
    if not known and content.isascii():
        return Text(content, assumed_western=False)
    assumed_western = False
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"encoding is {encoding!r}. Give one such as 'cp1252'.") from None
    except UnicodeError as error:
        if known:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            remedy = "Correct that line" if marked else "Pass another encoding (--encoding)"
            raise InputError(f"Line {line} of {path} is not {known} text. {remedy}.") from None
        text, _ = codecs.charmap_decode(content, "strict", _WESTERN)
        assumed_western = True
    return Text(text.removeprefix("\ufeff").encode(errors="replace"), assumed_western)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every other byte of a table's digits and separators is zero."""
    head = content[:400]
    even_are_zero = head[0::2].count(0) > len(head) / 4
    odd_are_zero = head[1::2].count(0) > len(head) / 4
    if even_are_zero == odd_are_zero:
        return None
    return "utf-16-be" if even_are_zero else "utf-16-le"


def _plain_lines(content: bytes) -> bytes:
    """Unix line ends, and no code fence or padding at the end. Lines keep their numbers."""
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    fence = re.match(rb"\s*```\w*", content)  # a table copied from a page may come with one
    if fence:
        inside = content[fence.end() :].rstrip().rstrip(b"`")
        content = b"\n" * fence[0].count(b"\n") + inside
    return content.rstrip(b"\n\x00\x1a")


def _unreadable(path: Path, what: str) -> InputError:
    return InputError(f"{path} is {what}. Save the log as Parquet, CSV, xlsx or JSON Lines.")
