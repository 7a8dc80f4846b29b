"""Names, units and the sample rate, from the lines above the data."""

from __future__ import annotations

import re

from hofz.formats import clock
from hofz.formats.table import Column
from hofz.formats.text.dialect import SPACE, Dialect, uncommented

_VALUE = r"(?P<value>\d*[.,]?\d+(?:e[-+]?\d+)?)"
_BETWEEN = r"""[\s"']*(?:[(\[](?P<before>[^)\]]*)[)\]])?[\s"':=,;|]*"""
_RATE = (
    r"(?:(?:sampl(?:e|ing)|scan|data|acquisition)[ _]?(?:rate|freq(?:uency)?)|^\W*rate|\bfs|\bsfreq|abtastrate)(?:_hz)?"
)
_PERIOD = (
    r"(?:(?:sampl(?:e|ing)|time|scan)[ _]?(?:interval|period|step)"
    r"|delta[ _]?[xt]|\bdt|(?:\bx[ _]?|^\W*)increment|^\W*interval)"
)
_STATEMENTS = {
    power: re.compile(rf"{name}{_BETWEEN}{_VALUE}[ ,;\t]*(?P<after>[a-zµ/]*)", re.I)
    for name, power in ((_RATE, 1), (_PERIOD, -1))
}
_UNIT = re.compile(
    r"[\[(].*[\])]|[-1%]|.*[/°^].*|[kMmµunp]?(?:V|A|s|g|m|Hz|Pa|W|N|K|T)|volts?|deg\w*|sec\w*|hPa|dB|rpm|ppm|counts?|"
    r"TS|RN",
    re.I,
)
_SUFFIX = re.compile(r".*?[(\[]([^()\[\]:]*[^()\[\]\d:][^()\[\]:]*)[)\]]\s*|.*?, ([^\s(]+)(?: \(.*\))?")


def _header_cells(dialect: Dialect, line: str) -> list[str]:
    width = len(dialect.kinds)
    if dialect.delimiter != SPACE:
        cells = dialect.split(line)
        return cells if cells[0] in ("#", "%") else dialect.split(uncommented(line))
    line = uncommented(line)
    joined = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", line)
    options = [dialect.split(line), re.split(r"\s{2,}|\t", line.strip()), joined]
    if "TT" in (kinds := "".join(dialect.kinds)):  # one name over a date and its time
        at = kinds.index("TT") + 1
        options += [[*cells[:at], "", *cells[at:]] for cells in options]
    return next((cells for cells in options if len(cells) == width), options[0])


def read_header(dialect: Dialect) -> tuple[list[Column], float | None]:
    """The columns and the stated rate. Notes in the dialect where the names and the rate stand."""
    width = len(dialect.kinds)
    needed = max((i + 1 for i in range(width) if any(row[i] for row in dialect.rows[:50])), default=1)
    rows = {at: _header_cells(dialect, line) for at, line in enumerate(dialect.preamble) if line.strip()}
    rows = {at: cells for at, cells in rows.items() if any(re.search(r"\w|°|%", cell) for cell in cells)}
    block: list[int] = []
    for at in reversed(rows):
        if dialect.kinds[0] != "N" or dialect.rows[0][0] == "1":
            rows[at] = [""] * (len(rows[at]) == needed - 1 > 1 and not block) + rows[at]  # R names no row labels
        if len(rows[at]) >= needed and len(block) < 6 and (dialect.delimiter != SPACE or len(rows[at]) <= width + 1):
            block.append(at)
        elif block or len(rows) - list(rows).index(at) > 3:
            break

    def likeness(at: int) -> float:
        cells = rows[at][:width]
        shares = [
            sum(map(test, cells)) / width
            for test in (lambda c: dialect.kind(c) in "NT", lambda c: bool(_UNIT.fullmatch(c)))
        ]
        statement = any(pattern.search(dialect.preamble[at]) for pattern in _STATEMENTS.values())
        times = any(clock.is_time_name(cell) and not _UNIT.fullmatch(cell) for cell in cells)
        return (
            len({*cells} - {""}) / width
            - shares[0]
            - 0.7 * shares[1]
            + 0.5 * times
            - 2 * statement
            - 0.1 * (len(rows[at]) > width + 1)
        )

    names, units = [""] * width, [""] * width
    if block and likeness(best := max(block, key=likeness)) > -0.5:
        dialect.header_at, names = best, rows[best] + names
        units = rows[below[-1]] + units if (below := [at for at in block if at > best]) else units
    for cells in rows.values():
        if re.search(r"y.?unit|^units?:?$", cells[0], re.I) and len(cells) >= needed and not any(units):
            units = ["", *cells[1:], *units]
    columns = []
    for index, (name, unit, kind) in enumerate(zip(names, units, dialect.kinds, strict=False)):
        suffix = _SUFFIX.fullmatch(name)
        unit = re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit) or (suffix and (suffix[1] or suffix[2])) or ""
        columns.append(Column(name or f"column{index}", unit, named=bool(name)))
        columns[-1].kind = "number" if kind == "N" else "stamp" if kind == "T" else "text"
    return columns, _stated_rate(dialect, rows)


def _stated_rate(dialect: Dialect, rows: dict[int, list[str]]) -> float | None:
    lines = list(enumerate(dialect.preamble))
    # A name may also stand above its value.
    lines += [
        (at, f"{name} {value}")
        for at in rows
        if at + 1 in rows
        for name, value in zip(rows[at], rows[at + 1], strict=False)
    ]
    for at, line in lines:
        line = line.replace(",", ";") if dialect.delimiter == "," else line
        for power, pattern in _STATEMENTS.items():
            if (found := pattern.search(line)) and (value := float(found["value"].replace(",", "."))):
                dialect.rate_at, unit = at, found["before"] or found["after"]
                if power < 0 or clock.time_unit_in(unit.replace("/", "per")):
                    return 1 / (value * clock.UNIT_SECONDS[clock.time_unit_in(unit) or "s"])
                prefix = re.match(r"([kKMG])(?:[Hh]z|S)", unit)
                return value * {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "": 1.0}[prefix[1] if prefix else ""]
    return None
