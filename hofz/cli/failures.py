"""The failures of a batch, with each cause told once."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass

_NAMED_FILES = 10


@dataclass(frozen=True)
class Failure:
    input: str
    error: str

    @property
    def reason(self) -> str:
        return self.error.removeprefix(f"{os.path.basename(self.input)}: ").removeprefix(f"{self.input}: ")

    @property
    def cause(self) -> str:
        """The reason, less the paths and figures that differ from file to file."""
        return re.sub(r"\S*/\S+|\d[\d,.]*", "", self.reason)


def by_cause(failures: list[Failure], verb: str) -> list[str]:
    """Lines to print."""
    groups: dict[str, list[Failure]] = {}
    for failure in failures:
        groups.setdefault(failure.cause, []).append(failure)
    lines = []
    for first, *others in groups.values():
        if not others:
            lines.append(f"{verb}: {first.input}: {first.reason}")
            continue
        lines.append(f"{verb}: {len(others) + 1:,} files, such as {first.input}: {first.reason}")
        lines += [f"  also {other.input}" for other in others[: _NAMED_FILES - 1]]
        if len(others) >= _NAMED_FILES:
            lines.append(f"  and {len(others) + 1 - _NAMED_FILES:,} more, which --json lists")
    return lines
