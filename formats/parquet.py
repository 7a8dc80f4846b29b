"""Parquet, through pyarrow. Every column and the schema's metadata are kept."""

from __future__ import annotations

import json
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hofz.formats import stamps
from hofz.formats.arrays import rate_power
from hofz.formats.model import BLOCK_SAMPLES, Output, ReadOptions, Recording
from hofz.formats.table import Batches, Column, Table, assign_roles, output_rows
from hofz.formats.timecolumns import find_time
from hofz.kernels.errors import FormatError
from hofz.kernels.protocol import Host


def _floats(cells: Any) -> Any:
    return cells.cast(pa.float32() if cells.type in (pa.float16(), pa.float32()) else pa.float64(), safe=False)


def _numbers(batch: Any, index: int) -> Host:
    return np.asarray(_floats(batch.column(index)).to_numpy(zero_copy_only=False), float)


def _column(batch: Any, index: int) -> Column:
    field, types = batch.schema.field(index), pa.types
    facts = field.metadata or {}
    column = Column(field.name, (facts.get(b"unit") or facts.get(b"units", b"")).decode(errors="replace"))
    cells = batch.column(index).drop_null()
    if types.is_integer(field.type) or types.is_floating(field.type) or types.is_decimal(field.type):
        column.kind, column.sample = "number", _numbers(batch, index)
    elif len(cells) and (types.is_timestamp(field.type) or types.is_date(field.type) or types.is_duration(field.type)):
        column.kind, column.sample = "stamp", cells.to_numpy(zero_copy_only=False)
    elif len(cells) and isinstance(first := cells[0].as_py(), str) and stamps.shape_of(first):
        column.kind, column.sample = "stamp", cells.to_pylist()
    return column


def _stated_rate(schema: Any) -> float | None:
    facts = {key.decode(errors="replace"): value for key, value in (schema.metadata or {}).items()}
    for name, value in (facts | json.loads(facts.get("PANDAS_ATTRS", "{}"))).items():
        try:
            if rate_power(name):
                return float(float(value) ** rate_power(name))
        except (TypeError, ValueError, ZeroDivisionError):
            continue
    return None


def read(recording: Recording, options: ReadOptions) -> None:
    with recording.path.open("rb") as handle:
        file = pq.ParquetFile(handle, pre_buffer=False, buffer_size=1 << 20)
        schema = file.schema_arrow
        batches = file.iter_batches(max(BLOCK_SAMPLES // max(len(schema), 1), 1024))
        first = next(batches, None)
        if first is None:
            raise FormatError("it has no rows.")
        columns = [_column(first[:2000], index) for index in range(len(schema))]
        table = Table(columns, find_time(columns, options), Batches(recording), schema)
        assign_roles(columns, table.time, options)
        for batch in chain([first], batches):
            if table.time:
                table.time.add(table.time.parse(batch.columns, partial(_numbers, batch)), partial(Batches, recording))
            arrays = [_floats(a) if c.role == "signal" else a for a, c in zip(batch.columns, columns, strict=True)]
            table.batches.append(pa.record_batch(arrays, names=schema.names))
    table.finish(recording, options, _stated_rate(schema))


def _schema(output: Output, columns: list[Column], arrays: list[Any]) -> Any:
    old, fs = output.native.layout if output.native else pa.schema([]), output.tracks[0].fs
    fields = [
        old.field(column.name).with_type(cells.type).with_nullable(True)
        if old.get_field_index(column.name) >= 0
        else pa.field(column.name, cells.type, metadata={"unit": column.unit} if column.unit else None)
        for column, cells in zip(columns, arrays, strict=True)
    ]
    facts = dict(old.metadata or {})
    if output.resampled or [field.name for field in fields] != old.names:
        facts = {
            k: v
            for k, v in facts.items()
            if k not in (b"pandas", b"PANDAS_ATTRS") and not rate_power(k.decode(errors="replace"))
        }
    if b"pandas" in facts:  # it states each column's type
        about, types = (
            json.loads(facts[b"pandas"]),
            {c.name: f.type for c, f in zip(columns, fields, strict=True) if c.role == "signal"},
        )
        for entry in about["columns"]:
            if kind := types.get(entry["field_name"]):
                entry["pandas_type"] = entry["numpy_type"] = np.dtype(kind.to_pandas_dtype()).name
        facts[b"pandas"] = json.dumps(about)
    if fs and not any(column.role == "time" for column in columns):
        facts[b"fs"] = repr(fs)
    return pa.schema(fields, facts)


def write(output: Output) -> None:
    columns, batches = output_rows(output)
    if output.source.format == "text":
        from hofz.formats.text.cells import typed

        batches = (typed(output.source.native, columns, arrays) for arrays in batches)
    first = next(batches, None) or [pa.array([], pa.float64()) for _ in columns]
    schema = _schema(output, columns, first)
    with (
        output.path.open("wb") as file,
        pq.ParquetWriter(file, schema, use_dictionary=[c.name for c in columns if c.role == "other"]) as writer,
    ):
        for arrays in chain([first], batches):
            writer.write_batch(pa.record_batch(arrays, schema=schema))
