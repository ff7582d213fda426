"""Text files in any usual encoding."""

import codecs
import re

from ..errors import DataError
from ..layout.intake.source import Log

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "gb18030", "cp932", "cp949", "big5"]
_SAMPLE = 200_000


def as_utf8(data: bytes, name: str, encoding: str | None, log: Log) -> bytes:
    """The file's text in UTF-8, without a byte-order mark."""
    encoding = encoding or next((codec for mark, codec in _MARKS if data.startswith(mark)), None) or _wide(data)
    if encoding is not None:
        try:
            return data.decode(encoding).encode().removeprefix(codecs.BOM_UTF8)
        except (LookupError, TypeError) as error:
            raise DataError(f"encoding={encoding!r} is not known. Give a name such as 'cp1252'.") from error
        except UnicodeError as error:
            raise DataError(
                f"{name} is not {encoding} text ({error}). Give another encoding=, or save it again."
            ) from error
    data = data.removeprefix(codecs.BOM_UTF8)
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > len(data[:4096]) / 50:
        raise DataError(f"{name} is not a table. Give a CSV, TSV, xlsx, SAS, Stata or SPSS file.")
    if data.isascii():
        return data
    text = data.decode(errors="surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", text))
    if not stray:
        return data
    if len(re.findall("[\xa0-\ud7ff]", text[: 5 * _SAMPLE])) >= stray:
        log.note("The file is UTF-8 with a few stray bytes, which were read as Windows Western (cp1252).")
        return re.sub("[\udc80-\udcff]", lambda match: _western(bytes([ord(match[0]) - 0xDC00])), text).encode()
    guess = _code_page(data)
    log.note(f"The file is not UTF-8, and was read as {guess}; if any letters look wrong, give encoding=.")
    try:
        return data.decode(guess).encode()
    except UnicodeError:
        return _western(data).encode()


def _wide(data: bytes) -> str | None:
    """UTF-16 without its mark, which has a zero in every other byte."""
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) <= len(data[:400]) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _western(data: bytes) -> str:
    """cp1252, with its five unused bytes kept distinct."""
    table = {byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte) for byte in range(0x80, 0xA0)}
    return data.decode("latin-1").translate(table)


def _code_page(data: bytes) -> str:
    """Western text has single accents among plain letters; other scripts come in runs."""
    fields = [field for field in dict.fromkeys(re.split(rb"[,;\t\r\n]", data[: 5 * _SAMPLE])) if not field.isascii()]
    sample = b"\n".join(fields)[:_SAMPLE]
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    if not runs or sum(runs) < 1.5 * len(runs):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
