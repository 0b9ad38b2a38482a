"""The text of a file's bytes."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from ayujax._errors import InputError

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHERS = ("cp1251", "gb18030", "cp949", "big5", "euc_jp", "koi8_r", "cp866", "cp1253")
_SAMPLE = 1_000_000


class Decoded(NamedTuple):
    text: str
    encoding: str
    guessed: bool = False


def _stated(data: bytes) -> str | None:
    """By a byte-order mark, or by the zeros that UTF-16 puts in every other place."""
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    by_zeros = "utf-16-be" if even > odd else "utf-16-le"
    marked = (codec for mark, codec in _MARKS if data.startswith(mark))
    return next(marked, by_zeros if abs(even - odd) > len(head) / 5 else None)


def is_binary(data: bytes) -> bool:
    head = data[:4096].decode(_stated(data) or "latin-1", "ignore")
    controls = len(re.findall("[\x00-\x08\x0e-\x19\x1c-\x1f]", head))
    known = data.startswith((b"\xd0\xcf\x11\xe0", b"%PDF", b"\x89PNG", b"\xff\xd8\xff"))
    return known or controls > max(2, len(head) / 25)


def _is_shift_jis(sample: bytes) -> bool:
    """An accented letter before an ASCII one is valid too, so decoding proves nothing. Common kana
    and kanji begin with bytes that other code pages seldom use."""
    wide = re.findall("[\u3040-\u30ff\u4e00-\u9fff]+", sample.decode("cp932", "ignore"))
    leads = sum(sample.count(byte) for byte in range(0x81, 0x99))
    return bool(wide) and leads >= sum(map(len, wide)) / 2


def _is_western(sample: bytes) -> bool:
    """Its accents are scattered among plain letters, where other scripts make whole words."""
    words = set(re.findall(rb"[A-Za-z\x80-\xff]+", sample))
    foreign = [word for word in words if max(word) >= 0xC0]
    return sum(min(word) >= 0x80 for word in foreign) <= len(foreign) / 3


def _likeliest(sample: bytes) -> list[str]:
    import charset_normalizer

    words = b" ".join(dict.fromkeys(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)))
    matches = charset_normalizer.from_bytes(b" ".join([words] * 8), cp_isolation=list(_OTHERS))
    return [match.encoding for match in matches]


def decodings(data: bytes, encoding: str | None, name: str) -> Iterator[Decoded]:
    """The text under each encoding that fits, likeliest first."""
    encoding = encoding or _stated(data)
    try:
        yield Decoded(data.decode(encoding or "utf-8"), encoding or "utf-8")
        return
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Try utf-8, cp1252 or cp932."
        ) from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{name} is not valid {encoding} ({error}). Set --encoding.") from None
    sample = data[:_SAMPLE]
    sure = ["cp932"] * _is_shift_jis(sample) + ["cp1252"] * _is_western(sample)
    for codec in dict.fromkeys([*(sure or _likeliest(sample)), "cp1252", "cp932", *_OTHERS]):
        try:
            text = data.decode(codec, "replace" if codec == "cp1252" else "strict")
        except UnicodeError:
            continue
        yield Decoded(text, codec, codec not in sure)
