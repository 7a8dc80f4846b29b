"""The specification in plain long-double loops. Only the coefficients come from hofz."""

import numpy as np

from hofz.filters.designing.coefficients import Recursive

WIDE = np.clongdouble


def recursion(b, a, x, level=0):
    """The difference equation, after an endless input at `level`."""
    b, a, x = (np.asarray(part, WIDE) for part in (b, a, x))
    past = np.concatenate([np.full(len(b) - 1, level, WIDE), x])
    driven = np.convolve(past, b, "valid")
    if len(a) == 1:
        return driven / a[0]
    order, feedback = len(a) - 1, a[:0:-1]
    y = np.full(order + len(x), level * b.sum() / a.sum() if level else 0, WIDE)
    for n in range(len(x)):
        y[order + n] = (driven[n] - feedback @ y[n : n + order]) / a[0]
    return y[order:]


def one_pass(ratios, x, steady):
    level = x[0] if steady else 0
    for b, a in ratios:
        x = recursion(b, a, x, level)
        level = level and level * np.asarray(b, WIDE).sum() / np.asarray(a, WIDE).sum()
    return x


def zero_phase(stage, x):
    ratios, pad = stage.coefficients.ratios, int(stage.pad_for(len(x)))
    padded = np.pad(x, pad, "reflect", reflect_type="odd") if pad else x
    y = one_pass(ratios, padded, stage.edges != "none")
    y = one_pass([(b.conj(), a.conj()) for b, a in ratios], y[::-1], stage.edges != "none")[::-1]
    return y[pad : pad + len(x)]


def centered(stage, x, position, closes):
    taps, up, down = np.asarray(stage.coefficients.taps, WIDE), stage.up, stage.down
    holds = stage.edges == "settle" or (stage.op == "resample" and stage.edges == "standard")
    before, after = x[0] * (holds or position > 0), x[-1] * (holds or not closes)
    y = []
    for m in range(-(-position * up // down), -(-(position + len(x)) * up // down)):
        top = m * down + (len(taps) - 1) // 2
        k = np.arange(top % up, len(taps), up)
        j = (top - k) // up - position
        y.append(taps[k] @ np.where(j < 0, before, np.where(j >= len(x), after, x[np.clip(j, 0, len(x) - 1)])))
    y = np.array(y, WIDE)
    if len(x) < stage.shortest_stretch:
        return y * np.nan
    if stage.fit:
        size, half = min(len(x), stage.fit.window), stage.fit.window // 2
        t = np.arange(size) - size / 2
        for samples, part in ((slice(size), slice(half)), (slice(-size, None), slice(-half or size, None))):
            fitted = np.polyfit(t, x[samples].astype(complex), min(stage.fit.degree, size - 1))
            y[samples][part] = np.polyval(np.polyder(fitted, stage.fit.derivative), t)[part]
    return y


def stretches(x):
    edges = np.flatnonzero(np.diff(np.r_[False, np.isfinite(x), False]))
    return zip(edges[::2], edges[1::2], strict=True)


def apply_stage(stage, x):
    y = np.full(stage.output_length(len(x)), np.nan, WIDE)
    for start, stop in stretches(x):
        piece = x[start:stop]
        if stage.phase == "zero":
            out = zero_phase(stage, piece)
        elif stage.phase == "centered":
            out = centered(stage, piece, start, stop == len(x))
        else:
            has_steady_state = not isinstance(stage.coefficients, Recursive) or stage.coefficients.stable
            out = one_pass(
                stage.coefficients.ratios, piece, has_steady_state and (start > 0 or stage.edges == "settle")
            )
        y[stage.output_length(start) : stage.output_length(stop)] = out
    return y


def apply(design, x, gaps="split"):
    """Filters one channel."""
    x = np.asarray(x, WIDE)
    valid = np.isfinite(x)
    gap_starts = np.flatnonzero(~valid[1:] & valid[:-1]) + 1
    if gaps == "interpolate":
        index = np.arange(len(x))
        x = np.interp(index, index[valid], x[valid].astype(complex)).astype(WIDE) if valid.any() else np.zeros_like(x)
    for stage in design.stages:
        x = apply_stage(stage, x)
        valid = valid[np.arange(len(x)) * stage.down // stage.up]
    valid[np.minimum(design.output_length(gap_starts), len(x) - 1)] = False  # no gap vanishes
    return np.where(valid, x, np.nan)


def assert_accurate(got, want, x, tolerance=None):
    """Within the promised share of the larger of the input's and output's peak, with the same gaps."""
    got, want, x = np.asarray(got), np.asarray(want), np.asarray(x)
    assert got.shape == want.shape
    np.testing.assert_array_equal(np.isnan(got), np.isnan(want))
    peak = max(abs(part[np.isfinite(part)].astype(WIDE)).max(initial=0) for part in (x, want))
    tolerance = tolerance or (2e-6 if got.dtype.char in "fF" else 1e-10)
    error = abs(got - want)[~np.isnan(want)].max(initial=0)
    assert error <= tolerance * peak, f"the error is {error / peak:.3g} of the peak"
