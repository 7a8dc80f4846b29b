"""How a text file is laid out, worked out from its first lines."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from typing import IO

from hofz.errors import FormatError
from hofz.formats.facts import two_readings
from hofz.formats.helpers.time import clock
from hofz.formats.model import ReadOptions, Recording
from hofz.formats.text.cells import (
    ABSENT,
    MISSING,
    NUMBER,
    TEXT,
    TIME,
    are_plain_numbers,
    decimal_evidence,
    kind_of,
    numeric_marks,
)

Source = Callable[[], IO[bytes]]  # opens the text anew, at its start
SPACE = " "  # any run of blanks
DAMAGED_UTF8 = "utf-8 with stray bytes"
_DELIMITERS = ("\t", ";", "|", ",", SPACE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NA\b|NV|NUM!|VALUE!|DIV/0!|REF!)|%|//|!)")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t| ])"(?:[^"]|"")*$')
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|(\S+)')
_RATE_LABEL = re.compile(r"(?:sampl(?:e|ing)[ _]?(?:rate|freq)|delta_x|fs\b)", re.I)
_ROWS_OF_A_TABLE = 12  # fewer rows of numbers in a preamble are calibration data and the like
# How much a line looks like data, as letters whose runs can be searched.
_GOOD = "g"
_FLAWED = "f"  # or without values
_NO_DATA = "-"
_SAMPLE_CHARACTERS = 1 << 19
_SAMPLE_LINES = 3000
MAX_LINE = 1 << 24
LONG_LINE = "a line is longer than 16 million characters. Samples must go down, a row each."


@dataclass
class Dialect:
    encoding: str = "utf-8"
    errors: str = "strict"
    newline: str = "\n"
    has_bare_returns: bool = False  # some of its first lines end in CR alone
    delimiter: str = ","
    quote: str = '"'
    preamble: list[str] = field(default_factory=list)  # every line above the data
    has_start_and_rate_rows: bool = False  # as the whole preamble, the way Empatica writes it
    footer: list[str] = field(default_factory=list)
    kinds: list[str] = field(default_factory=list)
    decimals: list[str] = field(default_factory=list)  # of each column
    missing: frozenset[str] = MISSING
    missing_mark: str | None = None  # the one that the file uses
    rows: list[list[str]] = field(default_factory=list)  # the first ones

    def decoded(self, source: Source) -> io.TextIOWrapper:
        return io.TextIOWrapper(source(), self.encoding, self.errors, newline=None)

    def split(self, line: str) -> list[str]:
        if self.delimiter == SPACE:
            return (
                [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(line)]
                if '"' in line
                else line.split()
            )
        cells = line.split(self.delimiter)
        if self.quote in line:
            with suppress(csv.Error):  # the quotes do not fit this delimiter
                cells = next(csv.reader([line], delimiter=self.delimiter, quotechar=self.quote, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    def kind(self, cell: str) -> str:
        return ABSENT if cell.lower() in self.missing else kind_of(cell)

    def kinds_of(self, cells: Sequence[str]) -> list[str]:
        if len(cells) > 1 and are_plain_numbers(cells[1:]) and not numeric_marks(self.missing):
            return [self.kind(cells[0])] + [NUMBER] * (len(cells) - 1)  # the first is often a time
        return [self.kind(cell) for cell in cells]

    def is_number(self, cell: str) -> bool:
        return self.kind(cell) == NUMBER

    def is_numbers(self, line: str) -> bool:
        return TEXT not in self.kinds_of(self.split(line))

    @property
    def header_lines(self) -> set[str]:
        """Those that are no data wherever they come again."""
        return {line.strip() for line in self.preamble if not self.is_numbers(line)}

    @property
    def is_utf8(self) -> bool:
        return self.encoding in ("utf-8", "utf-8-sig")

    @property
    def is_biopac(self) -> bool:
        return any(re.search(r"\d ?[mµu]?sec/sample", line) for line in self.preamble[:6])


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Each record with the index of its first line: a quoted cell may go on over several."""
    at = 0
    while at < len(lines):
        end = at + 1
        if lines[at].count('"') % 2 and _OPEN_QUOTE.search(lines[at]) and not is_comment(lines[at]):
            end = next((i + 1 for i in range(end, min(end + 100, len(lines))) if lines[i].count('"') % 2), end)
        yield at, "\n".join(lines[at:end])
        at = end


def uncommented(line: str) -> str:
    return re.sub(r"^\s*(?:[#%!]+|//) *", "", line)


def encodings(source: Source, options: ReadOptions) -> list[str]:
    """The ones to try, in order."""
    with source() as file:
        head = file.read(4096)
    if options.encoding:
        try:
            "".encode(options.encoding)
            name = codecs.lookup(options.encoding).name
        except (LookupError, ValueError):
            raise FormatError(
                f"the encoding {options.encoding!r} is not known. Try cp1252, cp1251 or shift_jis."
            ) from None
        return ["utf-8-sig" if name == "utf-8" and head.startswith(codecs.BOM_UTF8) else name]
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return [marked]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]", head.rstrip(b"\0"))) > len(head) / 100:
        raise FormatError("it is binary, in no format that hofz knows. For raw samples, give --raw-dtype.")
    # Other encodings hardly ever form valid multi-byte UTF-8 by chance.
    text = head.decode(errors="ignore")
    return (
        ["utf-8", DAMAGED_UTF8]
        if 3 * sum(each > "\x7f" for each in text) >= len(head) - len(text.encode()) and not text.isascii()
        else ["utf-8", "cp1252", "latin-1"]
    )


def _first_lines(source: Source, dialect: Dialect, at_least: int) -> list[str]:
    lines = []
    size = 0
    with dialect.decoded(source) as file:
        for line in islice(iter(lambda: file.readline(MAX_LINE), ""), at_least + _SAMPLE_LINES):
            if len(line) == MAX_LINE:
                raise FormatError(LONG_LINE)
            lines.append(line.rstrip("\n\x1a\0"))
            size += len(line)
            if size > _SAMPLE_CHARACTERS and len(lines) > at_least + 100:
                break
        endings = (file.newlines,) if isinstance(file.newlines, str) else file.newlines or ()
    dialect.newline = "\r\n" if "\r\n" in endings else "\n"
    dialect.has_bare_returns = "\r" in endings
    return lines


def _delimiter(lines: list[str], dialect: Dialect, recording: Recording) -> str:
    """The one that leaves the least of the later lines as unexplained text."""
    filled = [line for line in lines if line.strip() and not is_comment(line)]
    tail = [line for line in filled[len(filled) // 2 :] if re.search(r"\d", line)][-200:]
    splits = {each: [Dialect(delimiter=each, quote=dialect.quote).split(line) for line in tail] for each in _DELIMITERS}

    def text_share(delimiter: str) -> float:
        cells = [cell for row in splits[delimiter] for cell in row]
        texts = [cell for cell, kind in zip(cells, dialect.kinds_of(cells), strict=True) if kind == TEXT]
        return round(sum(map(len, texts)) / max(sum(map(len, tail)), 1), 2)

    def usual_width(delimiter: str) -> tuple[int, float]:
        width, count = Counter(map(len, splits[delimiter])).most_common(1)[0]
        return width, count / len(tail)

    def has_names(delimiter: str) -> bool:
        """Whether a line near the top holds a name for each cell, in rows of one width."""
        width, share = usual_width(delimiter)
        rows = (Dialect(delimiter=delimiter).split(line) for line in filled[:200] if line.count(delimiter) == width - 1)
        return width > 3 and share > 0.9 and any(all(dialect.kind(cell) == TEXT for cell in row) for row in rows)

    present = [each for each in _DELIMITERS if tail and usual_width(each)[0] > 1]
    with_numbers = [each for each in present if any(dialect.is_number(cell) for row in splits[each] for cell in row)]
    # In a long outage, rows hold nothing but their time.
    present = with_numbers or [each for each in present if each != SPACE and dialect.kind(splits[each][0][0]) == TIME]
    if SPACE in present and len(present) > 1:
        width = usual_width(present[0])[0]
        blank_width = usual_width(SPACE)[0]
        if usual_width(SPACE)[1] < 0.9 or width > blank_width or has_names(present[0]):
            present.remove(SPACE)  # the blanks are inside cells
    best = min(present, key=text_share, default=";")
    if best == "\t" and SPACE in present and usual_width(best)[1] < 0.9:
        return SPACE
    if best == "," and all(kind_of(line.strip()) == NUMBER and " " not in line.strip() for line in tail):
        # 1,5 is one number or two: the header tells, or a leading zero after the comma.
        header = [line for line in filled if kind_of(line.split(",")[0].strip()) == TEXT][-1:]
        if any(re.search(r",0\d", line) for line in tail) or (header and len(Dialect().split(header[0])) == 1):
            return ";"
        if not header:
            recording.warnings.append("lines such as 1,5 are read as two columns. For one, give --delimiter ';'.")
    return best


def _first_data_line(rows: list[list[str] | None], dialect: Dialect) -> int:
    """Takes the kind of each column from the later rows, and finds where rows of that shape begin."""
    filled = [(at, row, dialect.kinds_of(row)) for at, row in enumerate(rows) if row]
    numeric = [kinds for _, _, kinds in filled if NUMBER in kinds]
    if not numeric:
        raise FormatError("it has no rows of numbers. Check --delimiter, --encoding and --input-format.")
    later = numeric[len(numeric) // 2 :]
    # A table may be so short that the figures of its preamble outnumber its rows.
    plain = sum(TEXT not in kinds for kinds in numeric)
    if 0 < plain < len(later):
        names, *last_rows = (kinds for _, _, kinds in filled[-plain - 1 :])
        if {*names} == {TEXT} and all(NUMBER in kinds and TEXT not in kinds for kinds in last_rows):
            return filled[-plain][0]
    width = Counter(map(len, later)).most_common(1)[0][0]
    by_column = islice(zip_longest(*later), width)
    usual = [Counter(filter(None, kinds)).most_common(1)[0][0] for kinds in by_column]
    strict = [index for index, kind in enumerate(usual) if kind in (NUMBER, TIME)] or list(range(width))

    def grade(at: int, row: list[str], kinds: list[str]) -> str:
        if {*kinds} == {ABSENT}:  # dashes and mm are a units row or a rule
            is_rule = any(re.fullmatch("-+|mm", cell) for cell in row)
            return _FLAWED if len(kinds) >= width and not is_rule else _NO_DATA
        if _RATE_LABEL.match(row[0]):
            return _NO_DATA
        if kinds == usual and TEXT not in kinds:
            return _GOOD
        seen = [kinds[index] if index < len(kinds) else "-" for index in strict]
        fits = [kind in (usual[index], NUMBER) for kind, index in zip(seen, strict, strict=True)]
        if any(fits) and all(fit or kind == ABSENT for fit, kind in zip(fits, seen, strict=True)):
            return _GOOD
        # A spoilt first cell must not make a row pass for a header, and vanish.
        spoilt = (
            at > filled[0][0] and len(row) == width and all(fits[1:]) and re.search(r"\d[-.:/,]\d+$", row[strict[0]])
        )
        return _FLAWED if spoilt or (fits[0] and (seen[0] == TIME or len(kinds) > 1)) else _NO_DATA

    # The data begin with four good rows in a row, or else the longest run of them, and any flawed rows just above.
    grades = "".join(grade(*each) for each in filled)
    runs_of_good_rows = re.finditer(f"{_GOOD}+|$", grades)  # with none, the end of the file stands in
    found = re.search(4 * _GOOD, grades) or max(runs_of_good_rows, key=lambda run: len(run[0]))
    start = min(found.start(), len(filled) - 1)
    while start:
        # In a single column, one spoilt cell between numbers is a flawed row too.
        is_between_numbers = width == 1 and grades[:start].endswith(_GOOD + _NO_DATA)
        if grades[start - 1] == _NO_DATA and not is_between_numbers:
            break
        start -= 1
    first = filled[start][1]
    # pandas numbers the columns that have no name.
    numbers = first[1:] if first[0] == "" else first if len(first) > 2 else []
    if not start and numbers and numbers == list(map(str, range(len(numbers)))) and len(filled) > 1:
        are_whole = all(cell.lstrip("-").isdigit() for cell in filled[1][1])  # then the first row may be data too
        start = 0 if are_whole else 1
    return filled[start][0]


def _has_start_and_rate_rows(rows: list[list[str] | None], dialect: Dialect) -> bool:
    if len(rows) < 3 or not (rows[0] and rows[1] and rows[2]) or len({*rows[0]}) > 1 or len({*rows[1]}) > 1:
        return False

    def is_moment(cell: str) -> bool:
        return dialect.kind(cell) == TIME or bool(
            re.fullmatch(r"[\d.]+", cell) and clock.epoch_unit(float(cell)) == "s"
        )

    is_rate = re.fullmatch(r"[1-9]\d{0,3}(?:\.\d+)?", rows[1][0])
    return bool(is_moment(rows[0][0]) and is_rate and not is_moment(rows[2][0]) and len(rows[0]) == len(rows[2]))


def _refuse_numeric_header(rows: list[list[str]], start: int) -> None:
    """A first row that lies far outside most columns may be a header made of numbers."""
    try:
        first, *rest = [[abs(float(cell)) for cell in row] for row in rows[:200]]
        peaks = [max(column) for column in zip(*rest, strict=True)]
    except ValueError:
        return
    wild = sum(value >= 1000 and value > 5 * peak for value, peak in zip(first, peaks, strict=False))
    if len(rest) > 20 and wild >= max(3, len(first) / 2) and len({*first}) > 2:
        raise two_readings(
            f"line {start + 1}",
            "a header of numbers",
            "a sample far from all others",
            f"--skip-lines {start + 1} or {start}",
        )


def _refuse_table_above(rows: list[list[str] | None], start: int, dialect: Dialect) -> None:
    marks = "".join(
        "n" if row and sum(map(dialect.is_number, row)) > max(0.8 * sum(map(bool, row)), 1) else " "
        for row in rows[:start]
    )
    first = marks.find("n" * _ROWS_OF_A_TABLE)
    if first >= 0:
        raise FormatError(
            f"it holds two tables, from line {first + 1} and from line {start + 1}. "
            f"Split the file, or read the second with --skip-lines {start}."
        )


def _data_start(physical: list[str], rows: list[list[str] | None], dialect: Dialect) -> int:
    if _has_start_and_rate_rows(rows, dialect):
        return 2
    start = _first_data_line(rows, dialect)
    dialect.preamble = physical[:start]
    if dialect.is_biopac and re.search(r"\bCH\d+\W*$", physical[start - 1]):
        gives_lengths = all(cell.isdigit() for cell in rows[start] or () if cell)  # of each channel
        if gives_lengths:
            start += 1
    _refuse_table_above(rows, start, dialect)
    if not start:
        _refuse_numeric_header([row for row in rows if row], start)
    return start


def sniff(source: Source, recording: Recording, options: ReadOptions, encoding: str) -> Dialect:
    dialect = Dialect(missing=MISSING | {mark.strip().lower() for mark in options.missing or ()})
    dialect.errors, dialect.encoding = ("replace", "utf-8") if encoding == DAMAGED_UTF8 else ("strict", encoding)
    physical = _first_lines(source, dialect, options.skip_lines or 0)
    whole = dict(records(physical))
    lines = [whole.get(at, "") for at in range(len(physical))]
    quoted_lines = sum(bool(re.search(r"(?:^|[,;\t|])'[^']*'(?:$|[,;\t|])", line)) for line in lines if "'" in line)
    if quoted_lines > len(lines) / 2 or (lines and re.fullmatch(r"'[^']*'(?:[,;\t|]'[^']*')+", lines[0])):
        dialect.quote = "'"
    declared = lines and re.fullmatch(r'"?sep=(.)"?', lines[0], re.I)
    given = options.delimiter or (declared[1] if declared else None)
    dialect.delimiter = (
        {"tab": "\t", "\\t": "\t", "space": SPACE}.get(given, given) if given else _delimiter(lines, dialect, recording)
    )
    if len(dialect.delimiter) != 1 or not dialect.delimiter.isascii() or dialect.delimiter in '"\r\n':
        raise FormatError(f"the delimiter {given!r} is not one ASCII character, tab or space.")
    rows = [None if is_comment(line) or not line.strip() else dialect.split(line) for line in lines]
    start = _data_start(physical, rows, dialect) if options.skip_lines is None else options.skip_lines
    dialect.preamble = physical[:start]
    dialect.has_start_and_rate_rows = _has_start_and_rate_rows(rows, dialect)
    repeated = dialect.header_lines
    data = [row for line, row in zip(lines[start:], rows[start:], strict=True) if row and line.strip() not in repeated]
    while (
        len(data) > 1
        and not any(dialect.kind(cell) in (NUMBER, TIME) for cell in data[-1][:1] or data[-1])
        and dialect.kind(data[0][0]) in (NUMBER, TIME)
    ):
        data.pop()  # a footer says nothing about the columns
    if not data:
        raise FormatError("it has no data rows. Check --skip-lines.")
    width = Counter(map(len, data)).most_common(1)[0][0]
    headers = [len(dialect.split(uncommented(line))) for line in dialect.preamble[-4:]]
    width = max(width, min(max(map(len, data)), max(headers, default=0)))
    dialect.rows = [(row + [""] * width)[:width] for row in data]
    describe_columns(dialect, options)
    return dialect


def describe_columns(dialect: Dialect, options: ReadOptions) -> None:
    """Their kinds and decimal marks, from the first rows."""
    dialect.kinds = []
    dialect.decimals = []
    columns = list(zip(*dialect.rows, strict=True))
    marks = Counter[str]()
    for cells in columns:
        counts = Counter(dialect.kinds_of(cells))
        kind = max((NUMBER, TIME, TEXT), key=counts.__getitem__)
        dialect.kinds.append(kind)
        if kind == NUMBER and counts[NUMBER] and counts[ABSENT]:
            marks.update(cell for cell in cells if dialect.kind(cell) == ABSENT)
    dialect.missing_mark = marks.most_common(1)[0][0] if marks else None
    evidence = [
        decimal_evidence(cells) if kind == NUMBER else set() for cells, kind in zip(columns, dialect.kinds, strict=True)
    ]
    overall = set().union(*evidence)
    for cells, own in zip(columns, evidence, strict=True):
        certain = own - {"?"} or overall - {"?"}
        if "?" in own and len(certain) != 1 and not options.decimal:
            example = next(cell for cell in cells if "," in cell)
            raise FormatError(
                f"in {example!r} the comma could be a decimal mark or group thousands. Give --decimal , or ."
            )
        if len(own - {"?"}) == 2:  # mixed: the rarer spelling will be reported with its line
            certain = {max(".,", key=lambda mark: sum(mark in cell for cell in cells))}
        dialect.decimals.append(options.decimal or (certain.pop() if len(certain) == 1 else "."))
