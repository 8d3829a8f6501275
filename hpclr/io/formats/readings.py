"""Choose among the readings of an ambiguous file: by a mark after its name, such as @csc, or by the shape needed."""

from __future__ import annotations

from collections.abc import Callable

from hpclr.errors import Advice
from hpclr.io.formats.source import Marks, MatrixSource, Odds, Reading, Shape

MEANINGS = {
    "plain": "with every number as an entry",
    "decimal-comma": "with decimal commas",
    "headings": "without its first row",
    "labels": "without its first column",
    "triplets": "as a list of entries",
    "csr": "by rows",
    "csc": "by columns",
}

Need = Callable[[Shape], list[Shape]]  # the shapes that would do, for a matrix of about this one


class AmbiguityWarning(Advice, UserWarning):
    """A file can be read in another way than it was."""


def _described(reading: Reading) -> str:
    how = " and ".join(text for mark, text in MEANINGS.items() if mark in reading.marks)
    return f"{how} ({reading.source.shape[0]} × {reading.source.shape[1]})"


def spelled(marks: Marks) -> str:
    return "".join(f"@{mark}" for mark in MEANINGS if mark in marks)


def any_square(shape: Shape) -> list[Shape]:
    return [(max(shape), max(shape))]


def offer(readings: list[Reading]) -> MatrixSource:
    """The matrix of the likeliest reading, with all the `readings` attached so that `fitting` can choose again."""
    readings[0].source.readings = tuple(readings)
    return readings[0].source


def fitting(source: MatrixSource, need: Need) -> MatrixSource:
    """The likeliest reading whose shape meets the `need`, or else `source`. Its `doubt` is set if it may be wrong."""
    if not source.readings:
        return _resized(source, need) or source
    fits = [
        (Reading(resized, reading.marks, reading.odds), resized is not reading.source)
        for reading in source.readings
        if (resized := _resized(reading.source, need, reading.odds == Odds.STRONG))
    ]
    if not fits:
        return source
    (chosen, is_stretched), *others = fits
    name = source.label.removesuffix(spelled(source.readings[0].marks))
    rivals = [reading for reading, _ in others if reading.odds >= Odds.FAIR]
    if rivals or is_stretched or chosen.odds < Odds.STRONG:
        how = _described(chosen) + (", filled up with zeros" if is_stretched else "")
        rest = "".join(f"; to read it {_described(rival)}, give it as {name}{spelled(rival.marks)}" for rival in rivals)
        chosen.source.doubt = f"{name} is read {how}{rest}; {name}{spelled(chosen.marks)} silences this"
    chosen.source.readings = ()
    return chosen.source


def other_readings(source: MatrixSource) -> str:
    """The other likely readings, as a hint to append to an error about a wrong shape."""
    likely = [reading for reading in source.readings[1:] if reading.odds >= Odds.FAIR]
    return "".join(f"; {spelled(reading.marks)} reads it {_described(reading)}" for reading in likely)


def _resized(source: MatrixSource, need: Need, may_stretch: bool = True) -> MatrixSource | None:
    shapes = need(source.shape)
    if source.shape in shapes:
        return source
    return next(filter(None, map(source.stretched, shapes)), None) if may_stretch else None
