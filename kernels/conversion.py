"""Between samples as files store them and the values that are filtered. It needs only NumPy.

This is the definition. A back end may convert faster, but not to other numbers.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hofz.records import frozen

Host: TypeAlias = NDArray[Any]

_FEW_CHANNELS = 8
_MODERATE_SCALING = 1e18  # times 2^64, it is still within float32

# NumPy has no type of three bytes. The value is high * 65,536 + low.
INT24 = np.dtype([("low", "<u2"), ("high", "i1")])


def complex_of(part: np.dtype) -> np.dtype:
    """The stored type of a complex number whose parts are integers."""
    return np.dtype([("real", part), ("imag", part)])


def _widened(packed: Host) -> Host:
    """INT24 as int32, in the same layout."""
    if not packed.flags.c_contiguous and packed.flags.f_contiguous:
        return _widened(packed.T).T
    # Four bytes are read at every third, from one byte early. The shift drops that byte and keeps the sign.
    padded = np.empty(packed.nbytes + 4, np.uint8)
    padded[1:-3] = np.ascontiguousarray(packed).reshape(-1).view(np.uint8)
    overlapping: Host = np.ndarray(packed.size, "<i4", padded, strides=3)
    return (overlapping >> 8).reshape(packed.shape)


def _joined_pairs(pairs: Host, dtype: np.dtype) -> Host:
    """Pairs of parts as complex numbers, interleaved."""
    parts = np.ascontiguousarray(pairs.T).view(pairs.dtype["real"])
    return parts.astype(np.finfo(dtype).dtype).view(dtype).T


@frozen
class Scaling:
    """value = stored * scale + offset, unless the stored number means "missing".

    The scale, the offset and each mark are one number, or a column with one for each channel.
    """

    scale: float | Host = 1.0
    offset: complex | Host = 0.0
    marks: tuple[float | Host, ...] = ()  # stored numbers that mean "missing"; the first is the one that is written
    valid: tuple[float, float] | None = None  # stored numbers outside are missing

    @classmethod
    def full_scale(cls, stored: np.dtype) -> Scaling:
        """Maps an integer type's range to -1 up to 1. The middle of an unsigned one is 0."""
        is_pair = stored.names == ("real", "imag")
        part = stored["real"] if is_pair else stored
        if part.kind in "fc":
            return cls()
        lowest = -1 - 1j if is_pair else -1
        return cls(scale=2.0 ** (1 - 8 * part.itemsize), offset=lowest if part.kind == "u" else 0)

    @cached_property
    def is_scaled(self) -> bool:
        return bool(np.count_nonzero(self.scale != 1) or np.count_nonzero(self.offset))

    @property
    def changes_values(self) -> bool:
        return bool(self.is_scaled or self.marks or self.valid)

    @cached_property
    def keeps_integers_finite(self) -> bool:
        is_moderate = all(np.all(np.abs(part) < _MODERATE_SCALING) for part in (self.scale, self.offset))
        return is_moderate and not self.marks and not self.valid

    def apply(self, stored: Host, dtype: np.dtype) -> Host:
        """The values of a (channels, samples) array, in its layout, with NaN for the missing ones."""
        if stored.dtype == INT24:
            stored = _widened(stored)
        values = _joined_pairs(stored, dtype) if stored.dtype.names else stored.astype(dtype, copy=self.changes_values)
        if self.is_scaled:
            values *= self.scale
            if np.count_nonzero(self.offset):
                values += self.offset
        self.mark_missing(stored, values)
        return values

    def mark_missing(self, stored: Host, values: Host) -> None:
        tests = [stored == mark for mark in self.marks]
        if self.valid:
            tests += [stored < self.valid[0], stored > self.valid[1]]
        for is_missing in tests:
            if is_missing.any():
                values[is_missing] = np.nan


UNSCALED = Scaling()


@frozen
class Encoding:
    """How values are to be stored. Floats are stored as they are.

    An integer is (value - offset) / scale, rounded half to even and held within the range of its bits.
    """

    dtype: np.dtype  # a float or complex type, a signed integer or INT24
    interleaved: bool = False  # if not, any layout will do
    bits: int = 0  # of an integer, which may be fewer than its type has; 0 for no rounding
    scale: float | Host = 1.0  # one number, or a column with one for each channel
    offset: float | Host = 0.0
    # What a gap becomes. A mark is the lowest integer too, which then stands for nothing else.
    gaps: Literal["zero", "lowest", "mark"] = "zero"
    wants_peak: bool = False  # has a device report `Encoded.peak`, since the host never sees the values

    @property
    def highest(self) -> int:
        return (1 << (self.bits - 1)) - 1

    @property
    def lowest(self) -> int:
        """That a value can have."""
        return -self.highest if self.gaps == "mark" else -self.highest - 1

    @property
    def gap(self) -> int:
        return 0 if self.gaps == "zero" else -self.highest - 1

    def steps(self, values: Host) -> Host:
        """The integers before they are rounded, in float64."""
        steps: Host = np.subtract(values, self.offset, dtype=float)
        steps /= self.scale
        return steps


@frozen
class Encoded:
    values: Host  # (channels, samples), as a view of memory that is laid out as the encoding asks
    clipped: int = 0
    gaps: int = 0  # that were stored as integers
    peak: float | None = None  # the largest magnitude of `Encoding.steps`, if the converter has looked

    @property
    def size(self) -> int:
        return self.values.size


class Converter(Protocol):
    """The part of a back end that readers and writers use. Nothing that it is given is modified."""

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Host:
        """Memory for a reader to fill, from which the back end takes a block without copying it on the host."""

    def decode(self, stored: Host, scaling: Scaling, dtype: np.dtype) -> Host:
        """The values of a (channels, samples) array of any layout, in the layout that the back end takes best."""

    def encode(self, values: Host, encoding: Encoding) -> Encoded:
        """The stored form of (channels, samples) values. Both operations may return the array that they are given."""


class PortableConverter:
    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Host:
        return np.empty(shape, dtype)

    def decode(self, stored: Host, scaling: Scaling, dtype: np.dtype) -> Host:
        return scaling.apply(stored, dtype)

    def encode(self, values: Host, encoding: Encoding) -> Encoded:
        if not encoding.bits:
            return Encoded(_laid_out(values, encoding.dtype, encoding.interleaved))
        with np.errstate(over="ignore"):
            steps = encoding.steps(values)
        np.rint(steps, out=steps)
        clipped = np.count_nonzero(steps < encoding.lowest) + np.count_nonzero(steps > encoding.highest)
        is_gap = np.isnan(steps)
        np.clip(steps, encoding.lowest, encoding.highest, out=steps)
        steps[is_gap] = encoding.gap
        if encoding.dtype == INT24:
            stored = _narrowed(_laid_out(steps, np.dtype("<i4"), encoding.interleaved))
        else:
            stored = _laid_out(steps, encoding.dtype, encoding.interleaved)
        return Encoded(stored, int(clipped), int(np.count_nonzero(is_gap)))


PORTABLE = PortableConverter()


def _laid_out(values: Host, dtype: np.dtype, interleaved: bool) -> Host:
    if not interleaved:
        return values.astype(dtype, copy=False)
    if len(values) > _FEW_CHANNELS or values.T.flags.c_contiguous:
        return np.ascontiguousarray(values.T, dtype).T
    stored = np.empty(values.shape, dtype, order="F")
    for target, row in zip(stored, values, strict=True):  # NumPy's own transposition is slow with so short a loop
        target[:] = row
    return stored


def _narrowed(integers: Host) -> Host:
    """int32 as INT24, in the same layout."""
    packed = np.empty_like(integers, INT24)
    packed["low"] = integers
    packed["high"] = integers >> 16
    return packed
