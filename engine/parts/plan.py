"""What the engine and its callers tell each other about a job that is cut into parts."""

from __future__ import annotations

import json

from hofz.engine.files.failures import InputChanged
from hofz.errors import StorageError
from hofz.records import frozen

__all__ = ["FULL_PART", "MAX_PARTS", "TAPER", "Cut", "InputChanged", "PartSize", "PartsLost", "Plan", "Whole"]

MAX_PARTS = 100_000
FULL_PART = 8  # in units of the smallest
TAPER = (4, 2, 1, 1)  # the sizes of each worker's last parts, which together make a full one


@frozen
class PartSize:
    seconds: float = 5  # of work in one part, on one thread. A job of less than two parts is not cut
    samples: int | None = None  # in one part, over all channels. If given, it replaces every estimate
    workers: int = 1  # the count of parts is made a multiple of this, so that all end together


@frozen
class Plan:
    """Each part's ranges follow from this and from the input."""

    parts: int
    identity: str = ""  # of the inputs, the request and the release
    tapered_for: int = 0  # workers. Their last parts are ever smaller, so that none waits long for a slower one

    def share_before(self, part: int, total: int) -> int:
        """How much of `total` goes to the parts before this one."""
        return total * self._sizes_before(part) // self._sizes_before(self.parts)

    def _sizes_before(self, part: int) -> int:
        full = self.parts - len(TAPER) * self.tapered_for
        sizes = FULL_PART * min(part, full)
        for turn, size in enumerate(TAPER):
            passed = part - full - turn * self.tapered_for
            sizes += size * min(max(passed, 0), self.tapered_for)
        return sizes

    def encode(self) -> str:
        """A release that knows no taper would misplace the parts. It finds no identity, and so plans again."""
        if self.tapered_for:
            return json.dumps({"parts": self.parts, "taper": [self.identity, self.tapered_for]})
        return json.dumps({"parts": self.parts, "identity": self.identity})

    @classmethod
    def decode(cls, text: str) -> Plan:
        fields = json.loads(text)
        identity, tapered_for = fields.get("taper", (fields.get("identity", ""), 0))
        return cls(fields["parts"], identity, tapered_for)


@frozen
class Whole:
    """The job is not cut."""

    reason: str | None = None  # None: it is too small for that, or up to date


@frozen
class Cut:
    plan: Plan
    folder: str  # where the parts' files lie, on disk or S3


class PartsLost(StorageError):
    """The files of these finished parts are missing or short. The parts must run again."""

    def __init__(self, indices: list[int]) -> None:
        super().__init__(f"the files of {len(indices):,} finished parts are missing or short.")
        self.indices = indices
