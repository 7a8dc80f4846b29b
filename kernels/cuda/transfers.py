"""Copies through pinned buffers, on streams of their own, one block ahead of the work on the current stream."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cupy
import cupyx
import numpy as np

from hofz.kernels.protocol import Array, Host


def sendable(dtype: np.dtype) -> np.dtype:
    """The narrowest type that CuPy has for these samples: int16 crosses the bus as int16."""
    return np.dtype({"g": "d", "G": "D"}.get(dtype.char, dtype.char))


def _overlapped(blocks: Iterable[Any], begin: Callable[[Any, Any], tuple[Any, Any]]) -> Iterator[Any]:
    """`begin` starts a copy, and gives its target and its source, which must both live until it is done."""
    stream, flying = cupy.cuda.Stream(non_blocking=True), []
    try:
        for block in blocks:
            flying.append((*begin(block, stream), stream.record()))
            if len(flying) == 2:
                flying[0][2].synchronize()
                yield flying.pop(0)[0]
        stream.synchronize()
        yield from (target for target, _, _ in flying)
    finally:
        stream.synchronize()


def _upload(block: Host, stream: Any) -> tuple[Array, Host]:
    turned = abs(block.strides[0]) < abs(block.strides[1])  # interleaved samples are transposed on the device
    source = block.T if turned else block
    pinned = cupyx.empty_pinned(source.shape, sendable(block.dtype))
    pinned[...] = source
    target = cupy.empty(pinned.shape, pinned.dtype)
    # The pool may have handed out memory that kernels already queued still use.
    stream.wait_event(cupy.cuda.get_current_stream().record())
    target.set(pinned, stream=stream)
    return target.T if turned else target, pinned


def _download(block: Array, stream: Any) -> tuple[Host, Array]:
    block = cupy.ascontiguousarray(block)
    pinned = cupyx.empty_pinned(block.shape, block.dtype)
    stream.wait_event(cupy.cuda.get_current_stream().record())
    block.get(stream=stream, out=pinned, blocking=False)
    return pinned, block


def uploads(blocks: Iterable[Host]) -> Iterator[Array]:
    return _overlapped((block for block in blocks if block.size), _upload)


def downloads(blocks: Iterable[Array]) -> Iterator[Host]:
    return _overlapped((block for block in blocks if block.size), _download)
