"""From a path to bytes and text, whatever the compression and the encoding."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import charset_normalizer

from controller.errors import InputError

# With these limits, reading fits in 1.5 GB of memory.
MAX_BYTES = 32 * 2**20
MAX_WORKBOOK_BYTES = 4 * MAX_BYTES
"""Unpacked, since most of a workbook is markup."""
MAX_ROWS = 1_500_000
MAX_CELLS = 8_000_000

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGED = (zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_ALPHABETS = ["cp1252", "cp1250", "cp1251", "cp1253"]
_IDEOGRAPHS = ["gb18030", "cp932", "cp949", "cp950"]
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_CODE_FENCE = re.compile(r"\A\s*```\w*(?=[\r\n])|(?<=[\r\n])```\s*\Z")


def read_bytes(path: Path, data: bytes | None = None) -> bytes:
    """The file's content, or `data`, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    if data is None:
        try:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    try:
        data = _unpack(path, data) if len(data) <= MAX_BYTES else data
    except (OSError, EOFError, RuntimeError, ValueError, *_DAMAGED) as why:
        raise InputError(f"{path}: cannot be unpacked: {why}") from None
    if len(data) > MAX_BYTES:
        raise too_large(path, f"{MAX_BYTES >> 20} MB")
    return data


def too_large(path: Path, limit: str) -> InputError:
    return InputError(f"{path}: is larger than the limit of {limit}; split it")


def _unpack(path: Path, data: bytes) -> bytes:
    packed = io.BytesIO(data)
    if data.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=packed).read(MAX_BYTES + 1)
    if re.match(rb"BZh\d1AY", data):
        return bz2.BZ2File(packed).read(MAX_BYTES + 1)
    if data.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(packed).read(MAX_BYTES + 1)
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(packed)
        names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if len(names) == 1:
            return archive.open(names[0]).read(MAX_BYTES + 1)
        if sum(each.file_size for each in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise too_large(path, f"{MAX_WORKBOOK_BYTES >> 20} MB for a workbook, unpacked")
    return data


def decode(path: Path, data: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and the name of its code page if that had to be guessed."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    try:
        text, guess = (data.decode(encoding), None) if encoding else _guess(data)
    except LookupError:
        raise InputError(f"--encoding: {encoding!r} is not a known encoding") from None
    except UnicodeError as error:
        raise InputError(f"{path}: is not valid {encoding}: {error}") from None
    return _CODE_FENCE.sub("", text.lstrip("\ufeff").rstrip("\x1a")), guess


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:400]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 3:
            return name
    return None


def _guess(data: bytes) -> tuple[str, str | None]:
    text = data.decode("utf-8", "surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    if not strays:
        return text, None
    if len(re.findall("[^\0-\x7f]", text)) >= 2 * strays:
        mended = _STRAY_BYTE.sub(lambda m: _western(bytes([ord(m[0]) - 0xDC00])), text)
        return mended, "UTF-8 with some cp1252"
    # Western text has its accents one or two at a time, and too few for statistics to work on.
    if re.search(rb"[\x80-\xff]{3}", data):
        words = b" ".join(re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", data[: 2**20]))
        # Capitals only where words start show an alphabet, which a few words would not prove.
        is_alphabet = re.fullmatch(rb"(?:[\xc0-\xdf]?[\xe0-\xff]{2,}(?: |$))+", words)
        pages = _ALPHABETS if is_alphabet else _ALPHABETS + _IDEOGRAPHS
        if best := charset_normalizer.from_bytes(words, cp_isolation=pages).best():
            return data.decode(best.encoding, "replace"), best.encoding
    return _western(data), "cp1252"


def _western(data: bytes) -> str:
    return data.decode("cp1252", "replace")


def parse_json(path: Path, text: str) -> Any:
    """One JSON value, or a list of them where the text has one after another."""
    decoder, space = json.JSONDecoder(), re.compile(r"\s*")
    values, end = [], 0
    try:
        while (start := space.match(text, end).end()) < len(text):  # type: ignore[union-attr]
            value, end = decoder.raw_decode(text, start)
            values.append(value)
    except json.JSONDecodeError as error:
        if error.pos >= len(text.rstrip()):
            cause = "the file ends early, as a broken download does"
        elif text.startswith(("//", "/*", "#"), error.pos):
            cause = "JSON allows no comments"
        elif text[: error.pos + 1].rstrip("]} \t\r\n").endswith(","):
            cause = "JSON allows no comma after the last item"
        else:
            cause = error.msg
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {cause}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: the JSON is nested too deeply or has a huge number") from None
    if not values:
        raise InputError(f"{path}: the file is empty")
    return values[0] if len(values) == 1 else values
