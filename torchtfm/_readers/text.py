"""Opens a text file as people really save it: zipped, with a byte-order mark, in UTF-16."""

import codecs
import io
import os
import zipfile
import zlib
from typing import IO

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"%PDF": "a PDF",
}


def read_text(path: str | os.PathLike[str], max_bytes: int) -> str:
    with open(path, "rb") as file:
        data = _read_within(file, os.fstat(file.fileno()).st_size, max_bytes)
    if data.startswith(b"PK\x03\x04"):
        data = _only_member(data, max_bytes)
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"it is {what}")
    text = _decode(data)
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not a text file")
    return text.rstrip("\0\x1a").replace("\ufeff", "")


def _read_within(file: IO[bytes], stated_size: int, max_bytes: int) -> bytes:
    if stated_size > max_bytes or len(data := file.read(max_bytes + 1)) > max_bytes:
        raise ValueError(f"it holds more than the limit of {max_bytes} bytes; raise max_bytes")
    return data


def _only_member(data: bytes, max_bytes: int) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
                raise ValueError("it is a spreadsheet workbook; save it as CSV")
            members = [
                member
                for member in archive.infolist()
                if not (member.is_dir() or os.path.basename(member.filename).startswith("."))
            ]
            tables = [m for m in members if m.filename.lower().endswith(".csv")] or members
            if len(tables) != 1:
                names = [member.filename for member in tables[:10]]
                raise ValueError(f"a zip must hold one CSV file, but this holds {names}")
            with archive.open(tables[0]) as member:
                return _read_within(member, tables[0].file_size, max_bytes)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"it is a damaged or encrypted zip file ({error})") from error


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"it is not valid {encoding} text") from error
        # What Windows saves. Only prose can be affected: the tables themselves are ASCII.
        return data.decode("cp1252", errors="replace")
