"""One pass of coefficients over a signal, from a state to the next. Complex data meets the real kernels here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from hofz.filters.coefficients import Coefficients, Finite, Mean, Recursive
from hofz.kernels.protocol import Array, Backend, Host, Span

_SHORT_MEAN = 16  # up to here the direct sum is faster
_FLOAT32_NORM = 1.2  # rounding errors grow with the norm of the taps
_FLOAT32_BRANCH = 1024  # and with the length of a polyphase branch


def _stack(backend: Backend, z: Array, axis: int = 0) -> Array:
    return backend.xp.concatenate([z.real, z.imag], axis=axis)


def _unstack(backend: Backend, parts: Array, dtype: Any, axis: int = 0) -> Array:
    re, im = backend.xp.split(parts, 2, axis=axis)
    return (re + 1j * im).astype(dtype, copy=False)


def weigh(backend: Backend, x: Array, weights: Finite, span: Span) -> Array:
    """`Backend.convolve` for any signal and taps, to the promised accuracy."""
    if isinstance(weights, Mean):
        if weights.window > max(_SHORT_MEAN, 2 * (span.start + span.count)) and span.start + span.count <= x.shape[1]:
            # The window reaches far before the start: average what it covers, then add the rest at its level.
            covered = span.start + span.count
            share, inner = covered / weights.window, weigh(backend, x, Mean(covered), span)
            return (inner * share + span.before[:, None] * (1 - share)).astype(x.dtype)
        if weights.window > _SHORT_MEAN and x.dtype.kind == "f":
            return backend.moving_mean(x, weights.window, span)
    if x.dtype.kind == "c":
        parts = _stack(backend, x)
        span = replace(span, before=_stack(backend, span.before), after=_stack(backend, span.after))
        if not weights.is_complex:
            return _unstack(backend, weigh(backend, parts, weights, span), x.dtype)
        wide, taps = parts.astype(np.float64), weights.taps
        re, im = (_unstack(backend, _convolve(backend, wide, part, span), complex) for part in (taps.real, taps.imag))
        return (re + 1j * im).astype(x.dtype)
    taps = weights.taps
    if x.dtype == np.float64:
        return _convolve(backend, x, taps, span)
    norm = 1.0 if isinstance(weights, Mean) else weights.norm / span.up**0.5
    if 1e-20 < norm < 1e20 and (span.up == span.down == 1 or len(taps) <= _FLOAT32_BRANCH * span.up):
        y = _convolve(backend, x, taps, span)
        # With large taps float32 still serves if the output is large too, as the errors then are small beside it.
        if norm <= _FLOAT32_NORM or bool((backend.peaks(y[:, : 1 << 16]) >= norm / 2 * backend.peaks(x)).all()):
            return y
    return _convolve(backend, x.astype(np.float64), taps, span).astype(np.float32)


def _convolve(backend: Backend, x: Array, taps: Host, span: Span) -> Array:
    """Taps that only ever meet the constant levels beyond the ends act as one, so short signals stay cheap."""
    first, last = max(span.start - x.shape[1], 0), min(span.start + span.count, len(taps) - 1)
    if span.up == span.down == 1 and first < last and 2 * (last - first) < len(taps):
        folded = taps[first : last + 1].copy()
        folded[0], folded[-1] = taps[: first + 1].sum(), taps[last:].sum()
        taps, span = folded, replace(span, start=span.start - first)
    return backend.convolve(x, taps, span)


class Pass(Protocol):
    def steady(self, level: Array) -> Any:
        """The state after an endless input at `level`, one a row. Zeros give the state at rest."""

    def select(self, state: Any, rows: Array) -> Any: ...

    def run(self, x: Array, state: Any, reverse: bool = False, overwrite: bool = False) -> tuple[Array, Any]:
        """The output and the next state. With `overwrite`, x may be used for the output."""


@dataclass(frozen=True)
class FinitePass:
    """Its state is the level before the record, and the latest inputs."""

    backend: Backend
    weights: Finite

    def steady(self, level: Array) -> tuple[Array, Array]:
        return level.copy(), level[:, None][:, :0]

    def select(self, state: Any, rows: Array) -> tuple[Array, Array]:
        return state[0][rows], state[1][rows]

    def run(self, x: Array, state: Any, reverse: bool = False, overwrite: bool = False) -> tuple[Array, Any]:
        (level, history), xp = state, self.backend.xp
        if not x.shape[1]:
            return x, state
        seen = xp.concatenate([history, x[:, ::-1] if reverse else x], axis=1) if history.size or reverse else x
        seen = self.backend.rows(seen, x.dtype)
        y = weigh(self.backend, seen, self.weights, Span(history.shape[1], x.shape[1], level, seen[:, -1]))
        history = seen[:, max(seen.shape[1] - self.weights.order, 0) :].copy()
        return xp.ascontiguousarray(y[:, ::-1]) if reverse else y, (level, history)


@dataclass(frozen=True)
class RecursivePass:
    """Its state is SciPy's: (ratios, rows, order of each)."""

    backend: Backend
    ratios: Recursive

    def steady(self, level: Array) -> Array:
        return self.backend.xp.asarray(self.ratios.steady_state)[:, None, :] * level[None, :, None]

    def at_start(self, rows: int, dtype: Any) -> Array:
        """At rest, or in the state that the step gave."""
        count, size = self.ratios.a.shape
        state = self.backend.xp.zeros((count, rows, size - 1), np.result_type(dtype, float))
        return state if self.ratios.state is None else state + self.backend.xp.asarray(self.ratios.state)[:, None, :]

    def select(self, state: Array, rows: Array) -> Array:
        return state[:, rows]

    def run(self, x: Array, state: Array, reverse: bool = False, overwrite: bool = False) -> tuple[Array, Array]:
        backend, sos = self.backend, self.ratios.real_sections
        if not x.shape[1]:
            return x, state
        if sos is not None and x.dtype.kind == "f":
            return backend.cascade(x, sos, state, reverse, x if overwrite else None)
        if sos is not None:
            y, state = backend.cascade(
                backend.rows(_stack(backend, x), x.real.dtype), sos, _stack(backend, state, 1), reverse
            )
            return _unstack(backend, y, x.dtype), _unstack(backend, state, complex, 1)
        order, wide = slice(None, None, -1 if reverse else 1), np.result_type(x.dtype, float)
        y, states = backend.rows(x[:, order], wide), []
        for index, (b, a) in enumerate(self.ratios.ratios):
            y, own = backend.recurse(y, b.astype(wide), a.astype(wide), state[index])
            states.append(own)
        return backend.rows(y[:, order], x.dtype), backend.xp.stack(states)


def pass_for(backend: Backend, coefficients: Coefficients) -> Pass:
    if isinstance(coefficients, Recursive):
        return RecursivePass(backend, coefficients)
    return FinitePass(backend, coefficients)
