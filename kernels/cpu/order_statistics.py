"""The moving median, and Hampel's test of each sample against it.

Short windows are kept sorted, with many stretches side by side in the lanes of a vector. That costs a step for each
sample of the window, so long windows sort the signal once instead, and follow the median through the ranks.
"""

from __future__ import annotations

import numpy as np

from hofz.kernels.cpu import buffers
from hofz.kernels.cpu.memory import flattened, read_only
from hofz.kernels.cpu.simd import (
    Integers,
    highest_bit,
    lanes,
    larger,
    load,
    lowest_bit,
    pointer,
    shifted,
    smaller,
    splat,
    store,
    where_below,
)
from hofz.kernels.integers import ceil_div
from hofz.kernels.jit import helper, kernel
from hofz.kernels.protocol import Host
from hofz.kernels.threads import spread

_VECTOR = 64  # bytes
_SORTED_WINDOW_BYTES = 512  # up to here, keeping the window sorted is the faster way
_CHUNK = 4096  # outputs of one lane in one piece of work
_TILE = 128  # samples of each lane that are transposed at once
_RANKED_SAMPLES = 1 << 16  # sorted in one call


@kernel
def _by_sorted_windows(flat: Host, pitch: int, y: Host, window: int, chunk: int, first: int, last: int) -> None:
    """Makes chunks first to last, counted through all rows, a chunk in each lane."""
    width = lanes(pointer(flat), _VECTOR)
    count = y.shape[1]
    chunks_in_row = ceil_div(count, chunk)
    slots = np.empty((window + 1) * width, flat.dtype)  # each lane's window in order, and then infinity
    samples = np.empty((window + _TILE) * width, flat.dtype)  # the window before a tile, and then the tile
    medians = np.empty(_TILE * width, flat.dtype)
    starts, targets = np.empty(width, np.int64), np.empty(width, np.int64)
    for group in range(first, last, width):
        for lane in range(width):
            row, index = divmod(min(group + lane, last - 1), chunks_in_row)
            column = min(index * chunk, count - chunk)  # a row's last chunk is moved back to be whole
            starts[lane] = row * pitch + column
            targets[lane] = row * count + column - (window - 1)
        slots[:] = np.inf  # a window starts full of infinities, which the first samples push out
        samples[: window * width] = np.inf
        for done in range(0, chunk + window - 1, _TILE):
            size = min(_TILE, chunk + window - 1 - done)
            for lane in range(width):
                source, tile = shifted(pointer(flat), starts[lane] + done), shifted(pointer(samples), window * width)
                for i in range(size):
                    tile[i * width + lane] = source[i]
            for i in range(size):
                leaving = load(pointer(samples), i * width, _VECTOR)
                entering = load(pointer(samples), (window + i) * width, _VECTOR)
                # Without the leaving sample, the k-th is rest[k]. With the entering one, it is that sample
                # clamped between rest[k - 1] and rest[k].
                previous = splat(flat.dtype.type(-np.inf), _VECTOR)
                own = load(pointer(slots), 0, _VECTOR)
                for k in range(window):
                    following = load(pointer(slots), (k + 1) * width, _VECTOR)
                    rest = where_below(own, leaving, own, following)
                    store(pointer(slots), k * width, larger(previous, smaller(rest, entering)))
                    previous = rest
                    own = following
                store(pointer(medians), i * width, load(pointer(slots), window // 2 * width, _VECTOR))
            for lane in range(min(width, last - group)):
                out, tile = shifted(pointer(y), targets[lane] + done), shifted(pointer(medians), lane)
                for i in range(max(window - 1 - done, 0), size):
                    out[i] = tile[i * width]
            for k in range(window):
                store(pointer(samples), k * width, load(pointer(samples), (size + k) * width, _VECTOR))


@kernel
def _pack_keys(bits: Host, starts: Host, index_bits: int, keys: Host) -> None:
    """Integers that sort as the samples do, with each one's place in its piece written over the last bits."""
    for piece in range(len(starts)):
        source, target = shifted(pointer(bits), starts[piece]), shifted(pointer(keys), piece * keys.shape[1])
        for i in range(keys.shape[1]):
            key = np.int64(source[i]) << (64 - 8 * bits.itemsize)
            key ^= (key >> 63) & 0x7FFF_FFFF_FFFF_FFFF  # among negative floats, larger bits mean a lower value
            target[i] = (key >> index_bits << index_bits) | i


@kernel
def _unpack_order(flat: Host, starts: Host, index_bits: int, keys: Host) -> bool:
    """Turns sorted keys into places, in order of the samples. False if it gave up, as too many were out of order.

    Samples that differ only in the bits which their keys lost are put right by insertion.
    """
    moves_left = 4 * keys.size
    for piece in range(len(starts)):
        x, order = shifted(pointer(flat), starts[piece]), shifted(pointer(keys), piece * keys.shape[1])
        for i in range(keys.shape[1]):
            place = order[i] & ((1 << index_bits) - 1)
            j = i
            while j and x[order[j - 1]] > x[place]:
                order[j] = order[j - 1]
                j -= 1
            order[j] = place
            moves_left -= i - j
            if moves_left < 0:
                return False
    return True


@helper
def _member_above(members: Integers, rank: int) -> int:
    word = (rank + 1) >> 6
    bits = members[word] & (-1 << ((rank + 1) & 63))
    while not bits:
        word += 1
        bits = members[word]
    return 64 * word + lowest_bit(bits)


@helper
def _member_below(members: Integers, rank: int) -> int:
    word = rank >> 6
    bits = members[word] & ~(-1 << (rank & 63))
    while not bits:
        word -= 1
        bits = members[word]
    return 64 * word + highest_bit(bits)


@kernel
def _by_ranks(flat: Host, starts: Host, orders: Host, window: int, y: Host, targets: Host) -> None:
    """The window is a set of ranks, a bit for each. A step moves the median to a neighbour in it, or not at all."""
    size = orders.shape[1]
    ranks = np.empty(size, np.int32)  # from 1: ranks 0 and size + 1 are always members, and end every search
    members = np.empty((size + 1) // 64 + 1, np.int64)
    for piece in range(len(starts)):
        x, out = shifted(pointer(flat), starts[piece]), shifted(pointer(y), targets[piece])
        order = shifted(pointer(orders), piece * size)
        rank_of = pointer(ranks)
        words = pointer(members)
        for rank in range(size):
            rank_of[order[rank]] = rank + 1
        members[:] = 0
        words[0] = 1
        words[(size + 1) >> 6] |= 1 << ((size + 1) & 63)
        for i in range(window):
            words[rank_of[i] >> 6] |= 1 << (rank_of[i] & 63)
        median = 0
        for _ in range(window // 2 + 1):
            median = _member_above(words, median)
        out[0] = x[order[median - 1]]
        for i in range(size - window):
            leaving, entering = np.int64(rank_of[i]), np.int64(rank_of[window + i])
            words[leaving >> 6] ^= 1 << (leaving & 63)
            words[entering >> 6] ^= 1 << (entering & 63)
            # Both neighbours are found, as a branch on noise would be mispredicted half of the time.
            above, below = _member_above(words, median), _member_below(words, median)
            rises = (entering > median) & (leaving <= median)
            falls = (entering < median) & (leaving >= median)
            median += int(rises) * (above - median) + int(falls) * (below - median)
            out[i + 1] = x[order[median - 1]]


def _sorted_windows(x: Host, window: int, y: Host) -> None:
    flat, pitch = flattened(x)
    rows, count = y.shape
    width = _VECTOR // x.itemsize
    groups = ceil_div(y.size, width * _CHUNK)
    chunks_in_row = max(groups * width // rows, 1)  # so that few lanes stay idle
    chunk = ceil_div(count, chunks_in_row)
    chunks = rows * ceil_div(count, chunk)

    def run(first: int, last: int) -> None:
        _by_sorted_windows(read_only(flat), pitch, y, window, chunk, first * width, min(last * width, chunks))

    spread(run, ceil_div(chunks, width), y.size * 2)


def _ranked_pieces(x: Host, window: int, y: Host) -> None:
    flat, pitch = flattened(x)
    flat = read_only(flat)
    rows, count = y.shape
    pieces_in_row = ceil_div(count, 4 * window)  # longer pieces overlap less, but sort more slowly
    outputs = ceil_div(count, pieces_in_row)
    size = outputs + window - 1
    columns = np.minimum(np.arange(pieces_in_row) * outputs, count - outputs)
    all_starts = (np.arange(rows)[:, None] * pitch + columns).ravel()
    all_targets = (np.arange(rows)[:, None] * count + columns).ravel()
    at_once = max(_RANKED_SAMPLES // size, 1)

    def run(first: int, last: int) -> None:
        for begin in range(first, last, at_once):
            chosen = slice(begin, min(begin + at_once, last))
            starts = all_starts[chosen]
            # NumPy sorts plain integers with SIMD, several times faster than it finds the order of floats.
            orders = np.empty((len(starts), size), np.int64)
            _pack_keys(flat.view(f"i{x.itemsize}"), starts, size.bit_length(), orders)
            orders.sort()
            if not _unpack_order(flat, starts, size.bit_length(), orders):
                orders = np.array([flat[start : start + size].argsort() for start in starts], np.int64)
            _by_ranks(flat, starts, orders, window, y, all_targets[chosen])

    spread(run, len(all_starts), y.size * 8)


def moving_median(x: Host, window: int) -> Host:
    y = buffers.empty((len(x), x.shape[1] - window + 1), x.dtype)
    if window * x.itemsize <= _SORTED_WINDOW_BYTES:
        _sorted_windows(x, window, y)
    else:
        _ranked_pieces(x, window, y)
    return y


@kernel
def _despike(flat: Host, pitch: int, medians: Host, window: int, factor: float, y: Host, first: int, last: int) -> None:
    count = y.shape[1]
    tiles_in_row = ceil_div(count, _TILE)
    levels = np.empty(_TILE)
    deviations = np.empty(_TILE)
    nearer = np.empty(_TILE, np.int64)
    for tile in range(first, last):
        row, index = divmod(tile, tiles_in_row)
        column = index * _TILE
        size = min(_TILE, count - column)
        x, out = shifted(pointer(flat), row * pitch + column), shifted(pointer(y), row * count + column)
        for i in range(size):
            levels[i] = medians[row, column + i]
            deviations[i] = abs(x[i + window // 2] - levels[i])
            nearer[i] = 0
        for k in range(window):
            others = shifted(x, k)
            for i in range(size):
                nearer[i] += factor * abs(others[i] - levels[i]) < deviations[i]
        for i in range(size):
            out[i] = levels[i] if nearer[i] > window // 2 else x[i + window // 2]


def despike(x: Host, medians: Host, factor: float) -> Host:
    flat, pitch = flattened(x)
    window = x.shape[1] - medians.shape[1] + 1
    y = buffers.empty(medians.shape, medians.dtype)

    def run(first: int, last: int) -> None:
        _despike(read_only(flat), pitch, medians, window, factor, y, first, last)

    spread(run, len(y) * ceil_div(y.shape[1], _TILE), y.size * window // 4)
    return y
