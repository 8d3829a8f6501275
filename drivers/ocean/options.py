"""The command line that the El Niño drivers share."""

from __future__ import annotations

import argparse
import contextlib
import datetime
import io
import math
from collections.abc import Callable
from typing import NoReturn

import hpclr
from ocean.dates import day_of
from ocean.parallel import WORLD
from ocean.transport import SCHEMES

# Each is the (usual, quick) value of an option that was left out.
DEFAULTS = {"days": (183, 42), "rank": (100, 40), "noise_modes": (64, 8), "resolution": (None, 5.0)}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise hpclr.InputError(f"{message} (see --help)")


def at_least(least: float, kind: type = float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= kind(text) < 1e9:
            raise argparse.ArgumentTypeError(f"{text} must be at least {least:g} and below 1e9")
        return kind(text)

    return number


def date(text: str) -> float:
    return day_of(datetime.date.fromisoformat(text).isoformat())


def damping(text: str) -> float | str:
    return text if text == "fit" else at_least(0.1)(text)


def common_parser(description: str | None, solver: bool = True) -> Parser:
    parser = Parser(description=description, allow_abbrev=False)
    add = parser.add_argument_group("data").add_argument
    add("--sst", nargs="+", metavar="FILE", help="ERSST or OISST; without files the ocean is synthetic")
    add("--currents", nargs="+", metavar="FILE", help="OSCAR, in either layout")
    add("--start", type=date, default="2015-06-15", metavar="YYYY-MM-DD", help="default: %(default)s")
    add("--days", type=at_least(1, int), help="length of the forecast (default: 183)")
    add(
        "--region",
        type=float,
        nargs=4,
        default=(30, 290, -30, 30),
        metavar=("WEST", "EAST", "SOUTH", "NORTH"),
        help="in degrees east and north (default: 30 290 -30 30)",
    )
    add("--resolution", type=at_least(0.01), metavar="DEGREES", help="default: the grid of the currents")
    add("--observed-currents", action="store_true", help="use the forecast period's own currents: a hindcast")
    add = parser.add_argument_group("model").add_argument
    add(
        "--scheme",
        choices=SCHEMES,
        default="upwind",
        help="centred is the paper's, and unstable (default: %(default)s)",
    )
    add("--damping", type=damping, default=math.inf, metavar="DAYS|fit", help="e-folding time (default: no damping)")
    add("--diffusion", type=at_least(0), default=0.0, metavar="M2/S", help="eddy diffusivity (default: 0)")
    add("--noise-modes", type=at_least(1, int), metavar="N", help="most patterns of the noise (default: 64)")
    parser.add_argument("--quick", action="store_true", help="small defaults: 5°, 42 days, rank 40, 8 noise modes")
    if not solver:
        return parser
    add = parser.add_argument_group("solver").add_argument
    add("--rank", type=at_least(1, int), help="largest rank of the covariance (default: 100)")
    add("--step", type=at_least(0.001), default=3.5, metavar="DAYS", help="longest time step (default: %(default)s)")
    add("--rtol", type=at_least(1e-12), help="solve to this tolerance by projection, instead of --rank and --step")
    return parser


def add_output(parser: Parser, default: str) -> None:
    parser.add_argument("-o", "--output", default=default, metavar="DIR", help="default: %(default)s")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")


def parse(parser: Parser, words: list[str] | None = None) -> argparse.Namespace:
    with contextlib.redirect_stdout(io.StringIO()) if WORLD.rank else contextlib.nullcontext():
        options = parser.parse_args(words)
    for name, values in DEFAULTS.items():
        if getattr(options, name, None) is None:
            setattr(options, name, values[options.quick])
    if bool(options.sst) != bool(options.currents):
        parser.error("give both --sst and --currents, or neither for a synthetic ocean")
    if options.days > 3660:
        parser.error("--days is limited to ten years, 3660")
    west, east, south, north = options.region
    if not (-360 <= west < east < min(west + 360, 720) and -85 <= south < north <= 85):
        parser.error("--region needs WEST < EAST < WEST + 360 and -85 ≤ SOUTH < NORTH ≤ 85")
    return options
