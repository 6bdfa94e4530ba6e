"""The one way in for text files.

Errors here and in the readers leave the file's name out: whoever opened it puts that in front.
"""

import codecs
import re
from pathlib import Path

from maintmodels.core.errors import InputError, TooLargeError, tell

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (*(f"cp125{n}" for n in range(8)), "cp932", "cp949", "cp950", "gb18030")
#: With less text outside ASCII than this, in bytes, one code page is as likely as another.
_ENOUGH_TO_JUDGE = 64
_SAMPLE_LINES = 1000

_LETTER = "[À-ÖØ-öø-ÿŒœ]"
_SIGN = "[€£§°±²³µ·×©®«»…\xa0\u2013\u2014\u2018\u2019“”„]"  # noqa: RUF001
#: What other alphabets turn into if they are read as cp1252, and Western text does not hold.
_NOT_WESTERN = re.compile(
    rf"(?!{_LETTER}|{_SIGN})[^\0-\x7f]|[^\0-\x7f]{{4}}|\b{_LETTER}{{2,}}\b|[a-z][£³][a-z]"
)


class UnknownEncodingError(InputError):
    """Text that is not UTF-8, and does not show which code page it is in."""


def read_text(path: Path, most_bytes: int) -> str:
    """With "\\n" for every line end."""
    text, note = decode(read_bytes(path, most_bytes))
    if note:
        tell(path, note)
    return text


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            size = path.stat().st_size  # 0 for a pipe
            if size <= most_bytes:
                data = file.read(-1 if path.is_file() else most_bytes + 1)
                size = len(data)
    except OSError as error:
        raise InputError(f"can't be read ({error.strerror}). Check the path.") from None
    if size > most_bytes:
        raise TooLargeError(f"is past the limit of {most_bytes >> 20} MB for such a file.")
    return data


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and a note if its encoding had to be inferred."""
    declared = next((e for mark, e in _MARKS.items() if data.startswith(mark)), encoding)
    encoding, note = declared or _unmarked_utf16(data) or "utf-8", None
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = unify_line_ends(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        problem = f"line {line} is not {encoding.upper().removesuffix('-SIG')} text"
        if declared or encoding != "utf-8":
            raise InputError(f"{problem}. Save the file as UTF-8.") from None
        text, note = _from_code_page(data, problem)
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is no text encoding. Try one such as 'cp1252'.") from None
    text = unify_line_ends(text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} is not UTF-8 text: it holds a NUL. Save the file as UTF-8.")
    return text, note


def unify_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16, every other byte of mostly Latin text is 0."""
    even, odd, pairs = data[0:400:2].count(0), data[1:400:2].count(0), len(data[:400]) // 2
    if max(even, odd) > pairs / 2 and min(even, odd) < pairs / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_code_page(data: bytes, problem: str) -> tuple[str, str]:
    lines = [line for line in data.splitlines() if not line.isascii()][:_SAMPLE_LINES]
    page = "" if b"\0" in data else _code_page(b"\n".join(lines))
    try:
        text = data.decode(page)
    except (UnicodeDecodeError, LookupError):
        raise UnknownEncodingError(
            f"{problem}, and its encoding can't be told for sure. Save the file as UTF-8."
        ) from None
    word = re.findall(r"\w*[^\0-\x7f]\w*", lines[0].decode(page))[0][:40]
    return text, (
        f"{problem}, so the file was read as {page}, which gives {word!r} there. "
        "If that is wrong, save it as UTF-8."
    )


def _code_page(sample: bytes) -> str:
    """Empty if the sample does not settle it."""
    foreign = sum(byte > 127 for byte in sample)
    if sum(byte > 127 for byte in sample.decode("utf-8", "ignore").encode()) > foreign / 2:
        return ""  # UTF-8 with stray bytes, which any code page would garble
    if not _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        return "cp1252"
    if foreign < _ENOUGH_TO_JUDGE:
        return ""
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best and best.chaos < 0.05 and best.coherence > 0.3 else ""
