"""Smoothing over a window: the moving mean, and Savitzky-Golay with its derivatives."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hofz.filters.designing.coefficients import Mean, Taps
from hofz.filters.designing.costs import DesignCost
from hofz.filters.designing.limits import MAX_WINDOW
from hofz.filters.designing.savgol import PolynomialFit
from hofz.filters.designing.stage import Phase, Stage
from hofz.filters.steps.base import FilterStep
from hofz.filters.steps.fields import Whole


class MovingMean(FilterStep):
    op: Literal["moving_mean"]
    window: Annotated[int, Field(ge=1, le=MAX_WINDOW), Whole]

    def stage(self, fs: float | None) -> Stage:
        return self.applying(Mean(self.window), fs)


class Savgol(FilterStep):
    op: Literal["savgol"]
    phase: Phase = "centered"
    window: Annotated[int, Field(ge=1, le=1 << 17), Whole]
    degree: Annotated[int, Field(ge=0, le=32), Whole]
    derivative: Annotated[int, Field(ge=0, le=32), Whole] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.window % 2 == 0:
            raise ValueError(f".window: {self.window} has no middle sample. Use {self.window + 1}")
        if self.degree >= self.window:
            raise ValueError(f".degree: {self.degree} must be below the window ({self.window})")
        if self.derivative > self.degree:
            raise ValueError(f".derivative: {self.derivative} exceeds the degree, so every output would be 0")
        return self

    def stage(self, fs: float | None) -> Stage:
        fit = PolynomialFit(self.window, self.degree, self.derivative)
        stage = self.applying(Taps(fit.taps), fs)
        if self.phase != "centered":
            return stage
        return replace(stage, fit=fit if self.edges == "standard" else None, shortest_stretch=self.derivative + 1)

    def cost(self, fs: float | None) -> DesignCost:
        cells = self.window * (self.degree + 1)
        return DesignCost(2e-8 * cells * (self.degree + 1), self.window, 16 * cells, 32 * cells)
