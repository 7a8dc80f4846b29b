"""Figures of designs, responses and recordings, made without pyplot so that no window or global state is involved."""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hofz.filters.design import Design
from hofz.filters.response import Response
from hofz.filters.summary import MAX_SHOWN_ZEROS, order_of, time_responses
from hofz.kernels.errors import SpecError

_BLUE, _ORANGE, _GREY = "#1f63c6", "#d9620f", "#a9b1bd"
_SHOWN_CHANNELS = 4


def _panels(rows: int, columns: int, height: float = 2.9) -> tuple[Figure, Any]:
    figure = Figure((min(5.2 * columns, 13), height * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    for axes in panels.flat:
        axes.grid(color="#e6e9ee")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _draw_response(panels: Any, response: Response) -> None:
    step = max(response.grid.n // 20_000, 1)
    freqs, level = response.freqs_hz[::step], response.magnitude_db[::step]
    top = float(level[np.isfinite(level)].max(initial=-300))
    audible = level > top - 200  # phase and delay mean nothing in the rounding noise
    curves = {
        "Gain, dB": np.maximum(level, top - 300),
        "Phase, degrees": np.where(audible, np.degrees(response.unwrapped_phase[::step]), np.nan),
        "Group delay, samples": np.where(audible, response.group_delay[::step], np.nan),
    }
    for axes, (title, values) in zip(panels, curves.items(), strict=True):
        axes.plot(freqs, values.round(9), color=_BLUE)
        axes.set(
            title=title,
            xlabel="Hz" if response.design.fs else "cycles a sample",
            xscale="log" if response.grid.logarithmic else "linear",
        )
    panels[0].set_ylim(max(float(curves["Gain, dB"][np.isfinite(level)].min(initial=top)), top - 120) - 3, top + 5)


def response_figure(response: Response) -> Figure:
    figure, panels = _panels(1, 3)
    _draw_response(panels[0], response)
    return figure


def design_figure(plan: Design, response: Response | None = None) -> Figure:
    figure, panels = _panels(2, 3)
    fs, marks = plan.fs or 1.0, np.array([hz for stage in plan.stages for hz in stage.cutoffs_hz])
    if response is None:
        by_ratio = len(marks) and marks.min() < fs / 100
        freqs = (
            np.geomspace(marks.min() / 20, fs / 2, 2048)
            if by_ratio
            else np.linspace(-fs / 2 * plan.is_complex, fs / 2, 2048)
        )
        response = Response.at(plan, np.union1d(freqs, marks), logarithmic=bool(by_ratio))
    _draw_response(panels[0], response)
    plane, circle = panels[1, 0], np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    plane.plot(circle.real, circle.imag, color=_GREY, linewidth=1)
    zeros = plan.zeros if order_of(plan) <= MAX_SHOWN_ZEROS else np.empty(0)
    zeros = zeros[abs(zeros) < 5]
    plane.plot(zeros.real, zeros.imag, "o", color=_BLUE, markerfacecolor="none")
    plane.plot(plan.poles.real, plan.poles.imag, "x", color=_ORANGE)
    plane.set_title("Poles (x) and zeros (o)")
    plane.set_aspect("equal", adjustable="datalim")
    in_time = time_responses(plan)
    for axes, name in zip(panels[1, 1:], ("impulse", "step"), strict=True):
        axes.set(title=f"{name.capitalize()} response", xlabel="samples")
        if in_time:
            values = np.clip(in_time[name].real, -1e100, 1e100)
            axes.plot(
                in_time["first"] + np.arange(len(values)), values, ".-" if len(values) < 100 else "-", color=_BLUE
            )
    return figure


def comparison_figure(before: list[dict[str, Any]], after: list[dict[str, Any]]) -> Figure:
    """The first channels of two previews: envelopes on the left, spectra on the right."""
    pairs = list(zip(before, after, strict=False))[:_SHOWN_CHANNELS]
    figure, panels = _panels(max(len(pairs), 1), 2)
    for (in_time, spectrum), pair in zip(panels, pairs, strict=False):
        for trace, label, colour in zip(pair, ("before", "after"), (_GREY, _BLUE), strict=True):
            low, high, density = (np.array(trace[name], float) for name in ("min", "max", "density_db"))
            times = trace["start"] + trace["step"] * np.arange(len(low))
            in_time.plot(
                np.repeat(times, 2), np.column_stack([low, high]).ravel(), color=colour, linewidth=0.8, label=label
            )
            spectrum.plot(trace["freqs_hz"][1:], density[1:], color=colour, linewidth=1)
        first = pair[0]
        in_time.set_title(first["name"], parse_math=False)
        in_time.set_ylabel(first["unit"], parse_math=False)
        in_time.set_xlabel("seconds" if first["fs"] else "samples")
        spectrum.set(title="Spectral density, dB", xlabel="Hz" if first["fs"] else "cycles a sample")
        spectrum.set_xscale("log" if first["freqs_hz"][0] >= 0 else "linear")
    if pairs:
        panels[0, 0].legend(loc="upper right", ncols=2)
    return figure


def png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=90)
    return buffer.getvalue()


def check_path(path: str) -> None:
    if Path(path).suffix.lower() not in (".png", ".svg"):
        raise SpecError(f"--plot: {path} must end in .png or .svg.")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise SpecError(f"--plot: the folder of {path} does not exist.")


def save(figure: Figure, path: str) -> None:
    figure.savefig(buffer := io.BytesIO(), format=Path(path).suffix[1:].lower(), dpi=110)
    Path(path).write_bytes(buffer.getvalue())
