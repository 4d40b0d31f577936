"""Open the user's files, and decode text however an editor or a spreadsheet saved it."""

from __future__ import annotations

import codecs
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from inversion.errors import InputError

MAX_TEXT_BYTES = 2_000_000_000

_MARKS = (  # UTF-32 comes first, because its mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Return the text of a file, with "\\n" ending its lines.

    A byte-order mark decides the encoding. Without one it is `encoding`, or else the first that fits of UTF-16,
    UTF-8, Windows-1252 and Latin-1. Another code page then garbles accented letters, but never a number.
    """
    with reading(path, "text", MAX_TEXT_BYTES) as file:
        raw = file.read_bytes()
    stated = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding or _wide_encoding(raw))
    for candidate in [stated] if stated else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(candidate)
            break
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"{path}: there is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    else:
        raise InputError(f"{path} is not {stated} text. Save it as UTF-8, or give its encoding.")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check its extension, or save it as UTF-8 text.")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


@contextmanager
def reading(path: str | os.PathLike[str], kind: str, limit: float = float("inf")) -> Iterator[Path]:
    """Check that a file exists and has at most `limit` bytes, and turn a reader's failure into an `InputError`."""
    file = Path(path)
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a file.")
        if status.st_size > limit:
            raise InputError(f"{path} has {status.st_size / 1e6:.0f} MB, and the limit is {limit / 1e6:.0f} MB.")
        yield file
    except InputError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror or error}.") from None
    except Exception as error:  # the libraries raise all kinds on a damaged file
        detail = f" ({str(error)[:200]})" if str(error) else ""
        raise InputError(f"Cannot read {path} as {kind}{detail}. Is it damaged, or in another format?") from error


def _wide_encoding(raw: bytes) -> str | None:
    """Recognise UTF-16 without a mark by the zero byte beside each ASCII character."""
    even, odd = raw[:4096:2], raw[1:4096:2]
    for name, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return name
    return None
