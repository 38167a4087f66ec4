"""Read text however it was saved."""

import codecs
import re
from pathlib import Path

from mpsrixs._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < len(head) / 16:  # UTF-16 with no mark
        return "utf-16-be" if even > odd else "utf-16-le"
    for encoding in ("utf-8", "cp1252"):
        try:
            raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"


def read_text(path: Path, what: str, most_bytes: int) -> str:
    """Return a file's text with "\\n" as its only line end."""
    return decoded(path, what, most_bytes)[0]


def decoded(path: Path, what: str, most_bytes: int) -> tuple[str, str]:
    """Return that text, and the encoding that it was taken to have."""
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            # A pipe has no size, so it is read up to the limit.
            raw = b"" if size > most_bytes else file.read(size + 1 if size else most_bytes + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the {what} {path}: {error.strerror}. Check the name."
        ) from error
    if max(size, len(raw)) > most_bytes:
        raise InputError(
            f"{path} is larger than {most_bytes >> 20} MiB, the limit for a {what}. Check that it "
            "is the right file."
        )
    try:
        text = raw.decode(encoding := _encoding(raw)).rstrip("\x1a\0").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is damaged: it is not valid {error.encoding} text. Save it again as UTF-8."
        ) from error
    if "\0" in text:
        of_result = f"If it is a result, 'mpsrixs export {path} -o job.toml' writes its job."
        remedy = (
            of_result if what == "job file" and path.suffix == ".nc" else "Save it as plain text."
        )
        raise InputError(f"{path} is a binary file, not a {what}. {remedy}")
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text, encoding
