"""Dates as days since 1970-01-01."""

from __future__ import annotations

import numpy as np

YEAR = 365.25


def day_of(date: str | np.datetime64) -> float:
    return float(np.datetime64(date, "s").astype(np.int64)) / 86400


def date_of(days: float | np.ndarray) -> np.ndarray:
    return np.round(np.asarray(days) * 86400).astype(np.int64).astype("datetime64[s]")


def label(day: float) -> str:
    return str(date_of(day).astype("datetime64[D]"))


def month_of(days: float | np.ndarray) -> np.ndarray:
    """Months since January 1970."""
    return date_of(days).astype("datetime64[M]").astype(np.int64)


def first_day(months: int | np.ndarray) -> np.ndarray:
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[D]").astype(float)
