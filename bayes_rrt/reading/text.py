"""A text file as rows of cells."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from .._support import pd
from ..errors import DataError, DataWarning, warn
from ..limits import MAX_CELLS, check_size
from .sheets import HEAD_ROWS, Sheet

_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_COMMENT = re.compile(r"#(?<![^\n]#).*")
_CONTROL = re.compile(r"[\0-\x08]")
_STAND_IN = "\x1f"  # for a delimiter of several bytes, which the fast parser cannot take


def encoding_of(content: bytes, name: str) -> str:
    """Cells are no prose, so we take the plainest encoding that fits, however unlikely its text looks."""
    from charset_normalizer import from_bytes

    matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=100.0, preemptive_behaviour=False)
    fitting = [own for match in matches for own in match.could_be_from_charset if _is_text(content, own)]
    if not fitting and _CONTROL.search(content[:2000].decode("latin-1")):
        cure = "Export it as one of those."
        raise DataError(f"{name} is a binary file, and not CSV, TSV, xlsx, Parquet, Stata, SAS or SPSS. {cure}")
    if not fitting:
        raise DataError(f"{name} is text in an unknown encoding. Set encoding= to its own.")
    if (encoding := min(fitting, key=lambda own: min(_ENCODINGS.index(own), 2))) == "cp1252":
        example = next(word for word in re.split(r"[,;\t\r\n]", content.decode(encoding)) if not word.isascii())
        cure = "If that looks wrong, set encoding= (such as 'cp1250' or 'cp1251')."
        warn(f"{name} is not UTF-8 and was read as Windows-1252, which gives {example[:40]!r}. {cure}", DataWarning)
    return encoding


def _is_text(content: bytes, encoding: str) -> bool:
    """Almost any bytes are valid UTF-16, but then have no line break."""
    text = content[:100_000].decode(encoding, "ignore").rstrip("\0")
    return not _CONTROL.search(text) and (max(text, default="") <= "\u2122" or bool(re.search(r"[\r\n]", text)))


def decode(content: bytes, name: str, encoding: str | None) -> str:
    try:
        text = content.decode(encoding or encoding_of(content, name))
    except (UnicodeError, LookupError) as error:
        raise DataError(f"{name} cannot be read as {encoding} ({error}). Set encoding= to its own.") from None
    if "\0" in (text := text.rstrip("\x1a\0").replace("\ufeff", "")):
        raise DataError(f"{name} is a binary file, or is damaged: it has zero bytes. Export it again as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def readings(text: str, name: str, given: str | None) -> Iterator[tuple[Sheet, Callable[[], Sheet]]]:
    """Under each delimiter, the likeliest first: the first rows, and a way to get them all."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):  # Excel's own hint
        given, text = given or declared[1], text[declared.end() :]
    if given is not None and (len(given) != 1 or given in '"\r\n'):
        raise DataError(f"delimiter must be one character, and no quotation mark or line break, not {given!r}.")
    if "#" in text:  # a stray quotation mark in a comment opens nothing
        text = _COMMENT.sub(lambda line: line[0].replace('"', "") if line[0].count('"') % 2 else line[0], text)
    lines = ("", *text.split("\n", 2 * HEAD_ROWS)[: 2 * HEAD_ROWS])
    unquoted = re.sub(r'(?<![^\n,;\t|])"[^"]*"', "", "\n".join(lines[:200])).split("\n")
    regular = {
        own: max(Counter(filter(None, (line.count(own) for line in unquoted))).values(), default=0) for own in "\t;|,"
    }
    delimiters = [given] if given else [*sorted(filter(regular.get, regular), key=lambda own: -regular[own]), " "]
    for delimiter in delimiters:
        # A first row of text makes every column text, which is three times as fast as to ask for that type.
        content = b"-\n" + (text if delimiter.isascii() else text.replace(delimiter, _STAND_IN)).encode()
        parse = partial(_delimited, content, name, delimiter, lines)
        with suppress(*[DataError] * (delimiter != delimiters[0])):  # only the likeliest may fail aloud
            yield parse(2 * HEAD_ROWS), parse


def _delimited(content: bytes, name: str, delimiter: str, lines: Sequence[str], most_rows: int | None = None) -> Sheet:
    separator = r"\s+" if delimiter == " " else delimiter if delimiter.isascii() else _STAND_IN
    width = max(len(line.split(None if delimiter == " " else delimiter)) for line in lines)
    options = {"skip_blank_lines": False, "skipinitialspace": True, "low_memory": False, "nrows": most_rows}
    while True:
        check_size(width * (most_rows or content.count(b"\n")), 5 * MAX_CELLS, f"Cells in {name}", "Split the file.")
        try:
            frame = pd.read_csv(io.BytesIO(content), sep=separator, names=range(width), na_filter=False, **options)
            break
        except pd.errors.ParserError as error:
            if not (longer := re.search(r"saw (\d+)", str(error))):
                raise _unclosed(name, "".join(re.findall(r"row (\d+)", str(error)))) from None
            width = max(int(longer[1]), 2 * width)
    blocks = [frame[j] for j in frame] if 0 < width < len(frame) else [frame.to_numpy().ravel("F")]
    codes, distinct = np.empty(frame.shape, np.int32, order="F"), list[str]()
    for place, (own, cells) in zip(np.split(codes.ravel("F"), len(blocks)), map(pd.factorize, blocks), strict=True):
        place[:] = own + len(distinct)
        distinct += cells.tolist()
    texts, codes[0] = np.array([*map(str.strip, distinct), ""], dtype=object), -1
    sheet = Sheet(name, codes, texts, delimiter, lines)
    # A later quotation mark closes a stray one, which takes in the rows between without any complaint from the parser.
    for code in np.flatnonzero(["\n" in cell for cell in distinct]) if b'"' in content else ():
        enough = max(len(sheet.head[0][1]) - 1, 2)
        if any(line.count(delimiter) >= enough and re.search(r"\d", line) for line in distinct[code].split("\n")[1:]):
            raise _unclosed(name, np.argwhere(codes == code)[0, 0])
    return sheet


def _unclosed(name: str, row: object) -> DataError:
    return DataError(f"Row {row} of {name} cannot be read: a quotation mark is not closed. Check its quotation marks.")
