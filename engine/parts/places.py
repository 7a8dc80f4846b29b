"""Where the bytes of each part lie: in the output itself, or in a file of the part's own."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import BinaryIO

from hofz.engine.files import storage
from hofz.engine.files.reserve import Reserve
from hofz.engine.parts import in_place
from hofz.engine.parts.folders import new_part
from hofz.engine.parts.plan import PartsLost
from hofz.engine.parts.segments import Segment, total_size
from hofz.records import frozen


@frozen
class Place:
    name: str  # of a file in the folder of the parts
    before: int = 0  # bytes of that file that are not the part's
    after: int = 0


@contextmanager
def open_part(
    folder: str, segments: list[Segment], part: int, token: str, layout: in_place.Layout | None, reserve: Reserve
) -> Iterator[tuple[BinaryIO, Place]]:
    """What is written is durable once the block ends. With a `layout`, it goes into the output if it can."""
    size = total_size(each for each in segments if each.part == part)
    if layout:
        before = len(layout.header) + total_size(each for each in segments if each.part < part)
        with in_place.range_of_output(folder, layout, part, before) as shared:
            if shared:
                reserve.require(size, at=folder)
                yield shared, Place(in_place.OUTPUT, before, layout.size - before - size)
                return
    name = f"{part}-{token}"
    with new_part(folder, name) as file:
        reserve.require(size, at=os.path.dirname(file.name))
        yield file, Place(name)


def locate(segments: list[Segment], folder: str, places: list[Place]) -> list[Segment]:
    """The segments, with their offsets in the files that hold them. Raises if any such file is not as it was left."""
    located = [replace(each, offset=places[each.part].before + each.offset) for each in segments]
    file_sizes = {each.part: each.offset + each.size + places[each.part].after for each in located}
    sizes_now = {name: _size_if_intact(folder, name) for name in {places[part].name for part in file_sizes}}
    if lost := [part for part, size in file_sizes.items() if sizes_now[places[part].name] != size]:
        raise PartsLost(lost)
    return located


def _size_if_intact(folder: str, name: str) -> int | None:
    if name == in_place.OUTPUT and not in_place.is_intact(folder):
        return None
    return (storage.identity(f"{folder}/{name}") or {}).get("size")
