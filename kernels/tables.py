"""Coefficients rearranged on the host into the forms that the kernels of several back ends read."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from hofz.kernels.protocol import Host

T = TypeVar("T")
_HASHED_BYTES = 1 << 20


class TableCache:
    """The tables last derived from coefficient arrays, up to a number of bytes."""

    def __init__(self, max_bytes: int = 96 << 20, max_entries: int = 64) -> None:
        self._limits = max_bytes, max_entries
        self._entries: OrderedDict[Hashable, tuple[Any, int, Host]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, coefficients: Host, kind: Hashable, make: Callable[[], T]) -> T:
        # Large read-only arrays are known by identity. The entry keeps them alive, so that the id stays theirs.
        by_identity = coefficients.nbytes > _HASHED_BYTES and not coefficients.flags.writeable
        key = kind, coefficients.dtype.char, id(coefficients) if by_identity else coefficients.tobytes()
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                found: T = self._entries[key][0]
                return found
        table = make()
        with self._lock:
            self._entries[key] = table, coefficients.nbytes + getattr(table, "nbytes", 0), coefficients
            max_bytes, max_entries = self._limits
            while len(self._entries) > 1 and (
                len(self._entries) > max_entries or sum(entry[1] for entry in self._entries.values()) > max_bytes
            ):
                self._entries.popitem(last=False)
        return table

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()


def polyphase_bank(taps: Host, up: int, multiple: int = 1, dtype: DTypeLike = float) -> Host:
    """Row p holds taps[p::up], oldest sample's tap first, with zeros in front up to a multiple of `multiple`."""
    bank = np.zeros((up, -(-len(taps) // (up * multiple)) * multiple), dtype)
    in_order, (whole, rest) = bank[:, ::-1].T, divmod(len(taps), up)
    in_order[:whole] = taps[: whole * up].reshape(whole, up)
    in_order[whole : whole + 1, :rest] = taps[whole * up :]
    return bank


def half_angle_form(sos: Host) -> Host:
    """(P, Q, D) of each numerator and denominator, shaped (sections, 2, 3).

    With c = cos(w/2) and s = sin(w/2), z (b0 + b1/z + b2/z^2) = P c^2 - Q s^2 + 2j D s c. P and Q are the values
    at z = 1 and z = -1, summed exactly, so poles and zeros near those points lose nothing to cancellation.
    """
    return np.array(
        [[math.fsum((p0, p1, p2)), math.fsum((p0, -p1, p2)), p0 - p2] for p0, p1, p2 in sos.reshape(-1, 3).tolist()]
    ).reshape(-1, 2, 3)
