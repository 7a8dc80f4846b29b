"""From globs and folders to pairs of input and output."""

from __future__ import annotations

import fnmatch
import os
import re
from collections.abc import Iterator

from hofz.formats.registry import ENDINGS, companions, ending_for, is_recording
from hofz.jobs import provenance, storage
from hofz.kernels.errors import AccessError, SpecError

MAX_FILES = 1_000_000
_MAGIC = re.compile(r"[*?[]")


def _exists(uri: str) -> bool:
    with storage.explained(uri, "listed"):
        return bool(storage.s3().exists(uri)) if storage.is_s3(uri) else os.path.lexists(uri)


def is_folder(uri: str) -> bool:
    with storage.explained(uri, "listed"):
        return uri.endswith("/") or (bool(storage.s3().isdir(uri)) if storage.is_s3(uri) else os.path.isdir(uri))


def is_pattern(uri: str) -> bool:
    return bool(_MAGIC.search(uri)) and (storage.is_s3(uri) or not os.path.lexists(uri))


def _split(pattern: str, access: storage.Access) -> tuple[str, list[str] | None]:
    """The fixed folder, and the parts of the pattern below it; None for all recordings in it."""
    parts = pattern.rstrip("/").split("/") if pattern.strip("/") else ["", ""]
    fixed = next(
        (i for i in range(len(parts)) if _MAGIC.search(parts[i]) and is_pattern("/".join(parts[: i + 1]))), None
    )
    if fixed is None:
        if is_folder(whole := access.check(pattern)):
            return whole.rstrip("/") or "/", None
        if not _exists(whole):
            raise SpecError(f"input: {pattern} does not exist.")
        fixed, parts[-1] = len(parts) - 1, re.sub(r"([*?[])", r"[\1]", parts[-1])
    if ".." in parts[fixed:]:
        raise AccessError(f"{pattern}: .. cannot follow a wildcard.")
    return access.check("/".join(parts[:fixed]) or ("/" if fixed else ".")), parts[fixed:]


def _matches(names: list[str], parts: list[str]) -> bool:
    """Follows every place in the pattern that the names so far could have led to."""
    places = {0}
    for name in names:
        for place in range(len(parts)):
            if place in places and parts[place] == "**":
                places.add(place + 1)
        places = {p + (parts[p] != "**") for p in places if p < len(parts) and fnmatch.fnmatchcase(name, parts[p])}
    return len(parts) in places or (parts[-1] == "**" and len(parts) - 1 in places)


def _walk(folder: str, below: str, depth: float, access: storage.Access, above: frozenset[str]) -> Iterator[str]:
    """Files by their path below the fixed folder. Hidden ones, and links that loop or lead outside, are passed over."""
    with storage.explained(folder, "listed"), os.scandir(folder) as entries:
        listed = [(entry.name, entry.is_dir()) for entry in entries if not entry.name.startswith(".")]
    for name, is_dir in listed:
        if not is_dir:
            yield below + name
        elif depth > 1:
            try:
                real = access.check(os.path.join(folder, name))
            except AccessError:
                continue
            if real in above:
                continue
            if os.access(real, os.R_OK | os.X_OK):
                yield from _walk(real, f"{below}{name}/", depth - 1, access, above | {real})
            else:
                yield f"{below}{name}/"  # it fails alone, with its reason


def _listing(base: str, parts: list[str] | None, access: storage.Access) -> Iterator[str]:
    depth = len(parts) if parts and "**" not in parts else float("inf")
    if parts and len(parts) == 1 and not _MAGIC.search(parts[0]):
        yield parts[0]
        return
    if storage.is_s3(base):
        with storage.explained(base, "listed"):
            keys = storage.s3().find(base)
        prefix = base.removeprefix("s3://") + "/"
        names: Iterator[str] = (key.removeprefix(prefix) for key in keys if "/." not in key and not key.endswith("/"))
    else:
        names = _walk(base, "", depth, access, frozenset([base])) if os.path.isdir(base) else iter(())
    # The usual shapes, *.wav and **/*.wav, need only the file's own name.
    leaf = re.compile(fnmatch.translate(parts[-1])).match if parts and parts[:-1] in ([], ["**"]) else None
    for name in names:
        if name.endswith(provenance.SUFFIX):
            continue
        if name.endswith("/") or (
            is_recording(name)
            if parts is None
            else leaf(name.rpartition("/")[2])
            if leaf
            else _matches(name.split("/"), parts)
        ):
            yield name


def natural(name: str) -> list[str | int]:
    """Sorts hour2 before hour10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]


def plan(
    patterns: list[str], output_dir: str, format: str | None, access: storage.Access, in_time_order: bool = False
) -> list[tuple[str, str]]:
    """Every input with its output. Refuses name collisions, and outputs that would land on inputs."""
    out = access.check(output_dir).rstrip("/")
    if not storage.is_s3(out) and os.path.lexists(out) and not os.path.isdir(out):
        raise SpecError(f"output.dir: {output_dir} is a file, but several inputs need a folder.")
    ending, pairs = format and ending_for(format), dict[str, str]()
    for pattern in patterns:
        base, parts = _split(pattern, access)
        nested, before = out != base and storage.inside(out, base), len(pairs)
        for name in _listing(base, parts, access):
            source = f"{base.rstrip('/')}/{name}"
            if not (nested and storage.inside(source, out)):  # an earlier run's outputs are no inputs
                pairs.setdefault(source, f"{out}/{os.path.splitext(name)[0] + ending if ending else name}")
            if len(pairs) > MAX_FILES:
                raise SpecError(f"input.glob: matches over {MAX_FILES:,} files, the limit of a batch. Split it.")
        if len(pairs) == before == 0 and len(patterns) == 1:
            raise SpecError(
                f"input.glob: {pattern} matches no recording. Check the path, or use ** to go into folders."
            )
    if not pairs:
        raise SpecError("input.glob: the patterns match no recording.")
    taken: dict[str, str] = {}
    for source, target in list(pairs.items()):
        if source.endswith(".sigmf-meta") and companions(source)[0] in pairs:
            del pairs[source]
        elif target in pairs:
            raise SpecError(
                f"output.dir: {target} is an input, and an output never overwrites one. Choose another folder."
            )
        elif taken.setdefault(target, source) != source:
            raise SpecError(f"output.dir: {taken[target]} and {source} would both become {target}. Filter them apart.")
    return sorted(pairs.items(), key=(lambda pair: natural(pair[0])) if in_time_order else None)


def check_target(target: str, format: str | None, sources: list[str]) -> None:
    """`target` has its links resolved."""
    ending = os.path.splitext(target)[1].lower()
    if format and ending in ENDINGS and ENDINGS[ending] != ENDINGS[ending_for(format)]:
        raise SpecError(f"output.format: {format} contradicts the ending of {os.path.basename(target)}.")
    for written in (target, target + provenance.SUFFIX, *companions(target)):
        for read in (each for source in sources for each in (source, *companions(source))):
            if written == read or (
                os.path.exists(written) and os.path.exists(read) and os.path.samefile(written, read)
            ):
                raise SpecError(f"output: {written} is the input, and an output never overwrites its input.")
