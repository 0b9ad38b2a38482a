"""The encodings in which a file's bytes may be text."""

import codecs
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ayujax._base._errors import InputError
from ayujax.tables._formats._reading import Opener, chunks_of, head_of

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHERS = ("cp1251", "gb18030", "cp949", "big5", "euc_jp", "koi8_r", "cp866", "cp1253")
_RARE = re.compile(rb"[\xa4\xa5\xa6\xa8\xac\xaf\xb6\xb8]")  # in Western text: ¤ ¥ ¦ ¨ ¬ ¯ ¶ ¸


class Encoding(NamedTuple):
    codec: str
    guessed: bool = False
    errors: str = "strict"


def _stated(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark states, or that UTF-16's zeros give away."""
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
    """Tell whether text is Shift JIS, by the bytes with which common kana and kanji begin.

    That it decodes proves nothing, since an accented letter before an ASCII one is valid too.
    """
    wide = re.findall("[\u3040-\u30ff\u4e00-\u9fff]+", sample.decode("cp932", "ignore"))
    leads = sum(sample.count(byte) for byte in range(0x81, 0x99))
    return bool(wide) and leads >= sum(map(len, wide)) / 2


def _foreign_words(sample: bytes) -> set[bytes]:
    return {word for word in re.findall(rb"[A-Za-z\x80-\xff]+", sample) if not word.isascii()}


def _is_western(sample: bytes) -> bool:
    """Tell whether accents are scattered among plain letters, as in a Western language."""
    words = [word for word in _foreign_words(sample) if max(word) >= 0xC0 or _RARE.search(word)]
    return sum(min(word) >= 0x80 or bool(_RARE.search(word)) for word in words) <= len(words) / 3


def _may_have_two_bytes(sample: bytes) -> bool:
    """Tell whether text could be Chinese or Korean, whose characters can pass for two letters."""
    words = _foreign_words(sample)
    return all(len(word) <= 2 * sum(byte >= 0x80 for byte in word) for word in words) and any(
        "\ufffd" not in sample.decode(codec, "replace")[:-1] for codec in ("big5", "gbk", "cp949")
    )


def _likeliest(sample: bytes) -> list[str]:
    import charset_normalizer

    words = b" ".join(dict.fromkeys(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)))
    matches = charset_normalizer.from_bytes(b" ".join([words] * 8), cp_isolation=list(_OTHERS))
    return [match.encoding for match in matches]


def _fault(opener: Opener, codec: str) -> str | None:
    """Say why the file is not valid in an encoding, or return None if it is."""
    decoder = codecs.getincrementaldecoder(codec)()
    try:
        for chunk in chunks_of(opener):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        return getattr(error, "reason", str(error))
    return None


def _sample(opener: Opener) -> bytes:
    """Return the file from near its first byte that is not ASCII, which may come late."""
    chunks = itertools.dropwhile(bytes.isascii, chunks_of(opener))
    return b"".join(itertools.islice(chunks, 2))


def encodings(opener: Opener, encoding: str | None, name: str) -> Iterator[Encoding]:
    """Yield each encoding that fits the file, likeliest first."""
    encoding = encoding or _stated(head_of(opener, 4096))
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Try utf-8, cp1252 or cp932."
        ) from None
    if (fault := _fault(opener, encoding or "utf-8")) is None:
        yield Encoding(encoding or "utf-8")
        return
    if encoding:
        raise InputError(f"{name} is not valid {encoding} ({fault}). Set --encoding.")
    sample = _sample(opener)
    likely = ["cp932"] * _is_shift_jis(sample) + ["cp1252"] * _is_western(sample)
    for codec in dict.fromkeys([*(likely or _likeliest(sample)), "cp1252", "cp932", *_OTHERS]):
        if codec == "cp1252":
            yield Encoding(codec, codec not in likely or _may_have_two_bytes(sample), "replace")
        elif _fault(opener, codec) is None:
            yield Encoding(codec, codec not in likely)
