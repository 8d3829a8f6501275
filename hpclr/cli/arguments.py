"""The command line's flags. Nothing here imports NumPy, MPI or PETSc."""

from __future__ import annotations

import argparse
import os
import re
from typing import TYPE_CHECKING, Any, NoReturn

from hpclr.cli.slips import PETSC_OPTION, is_number, slip
from hpclr.errors import InputError
from hpclr.version import __version__

if TYPE_CHECKING:
    from argparse import _ArgumentGroup, _SubParsersAction

EQUATIONS = {
    "lyapunov": "E X' Eᵀ = A X Eᵀ + E X Aᵀ + B Q Bᵀ",
    "riccati": "E X' Eᵀ = A X Eᵀ + E X Aᵀ + B Q Bᵀ − E X Cᵀ R⁻¹ C X Eᵀ",
    "kalman": "E X' Eᵀ = A X Eᵀ + E X Aᵀ + B Q Bᵀ − L R Lᵀ, with the filter gain L = E X Cᵀ R⁻¹",
    "lqr": "−Eᵀ X' E = Aᵀ X E + Eᵀ X A + Cᵀ Q C − Eᵀ X B R⁻¹ Bᵀ X E, with the gain K = R⁻¹ Bᵀ X E",
}
SIMULATE = "solve what lqr does, and run the closed loop beside the open one"
SYSTEM = (
    "a .mat or .npz file, a folder or prefix of matrix files, or a model: heat:n=300, heat3d:n=50, "
    "wind3d:n=46,wind=30, advection-diffusion:n=20, plate:n=10"
)
SMALL_MODELS = {
    "reduce": "make a small model with the same response, by balanced truncation",
    "bode": "tabulate or draw the frequency response of one or more systems",
    "lqg": "design a small controller that needs only the outputs, and check it on the full model",
}
METHODS = ("auto", "projection", "adi", "dense", "collocation", "lie", "strang", "backward-euler")
TABLE_OR_PICTURE = "keep the table as .csv, or a picture as .png, .pdf or .svg"
EPILOGUE = """MATRIX is FILE[:name][@mark]; none leaves out E, B, C or D.
PETSc options such as -log_view go after the others.
Exit status: 0 solved, 2 bad input, 3 tolerance not reached, 75 stopped at a checkpoint, 130 interrupted."""


class Answered(Exception):
    """Raised for --help and --version, with the text that one rank should print."""


class _Parser(argparse.ArgumentParser):
    """Raises instead of printing, since only one rank of many should print."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)  # an abbreviation would break when a flag is added

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def _print_message(self, message: str, file: object = None) -> None:
        raise Answered(message)

    @property
    def flags(self) -> set[str]:
        return set(self._option_string_actions)


def _add_matrices(group: _ArgumentGroup) -> None:
    for name in "AEBC":
        group.add_argument(f"--{name}", metavar="MATRIX", help=f"read {name} from here instead")
    group.add_argument("--M", metavar="MATRIX", help="the mass matrix of M q'' + D q' + K q = B u, in place of A and E")
    group.add_argument("--D", metavar="MATRIX", help="its damping matrix; beside an A, the feedthrough")
    group.add_argument("--K", metavar="MATRIX", help="its stiffness matrix")
    group.add_argument(
        "--rayleigh", nargs=2, type=float, metavar=("ALPHA", "BETA"), help="add α M + β K to its damping"
    )
    group.add_argument(
        "--damping-ratio", type=float, default=0.0, metavar="ZETA", help="add this to every mode's, as 0.02"
    )


def _times(text: str) -> int | list[float]:
    words = text.replace(",", " ").split()
    if re.fullmatch(r"\s*[+-]?\d[\d_]*\s*", text):
        return int(text)
    if not words or not all(map(is_number, words)):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number of intervals nor a list such as 0.1,0.5,2")
    return [float(word) for word in words]


def _add_problem(parser: _Parser, command: str) -> None:
    parser.add_argument("system", nargs="?", metavar="SYSTEM", help=SYSTEM)
    group = parser.add_argument_group("problem")
    group.add_argument("-T", type=float, required=True, help="the final time; inf for the steady state")
    _add_matrices(group)
    group.add_argument("--Q", metavar="MATRIX", help="the weight Q, or a number (default 1)")
    if command != "lyapunov":
        group.add_argument("--R", metavar="MATRIX", help="the weight R, or a number (default 1)")
    end = "terminal" if command == "lqr" else "initial"
    value = group.add_mutually_exclusive_group()
    value.add_argument(f"--{end}", dest="start", metavar="MATRIX", help=f"the {end} value, d × d (default 0)")
    value.add_argument(f"--{end}-factor", dest="start_factor", metavar="MATRIX", help=f"Z, for the {end} value Z Zᵀ")
    noise = "add Nᵀ X N" if command == "lqr" else "add N X Nᵀ"
    group.add_argument("--noise", action="append", default=[], metavar="MATRIX", help=f"{noise}; repeatable")
    if command in ("lqr", "kalman"):
        group.add_argument(
            "--gain-only", action="store_true", help="promise the gain and keep no X; Q may have any rank"
        )
        cross = "S, d × m, for the cost 2 xᵀ S u" if command == "lqr" else "the cross intensity of w and v, m × p"
        group.add_argument("--cross", metavar="MATRIX", help=cross)
    if command == "lqr":
        group.add_argument("--terminal-Q", metavar="MATRIX", help="the weight on y(T) − reference, or a number")
        group.add_argument("--t0", type=float, default=0.0, help="the start time (default 0)")
        group.add_argument("--x0", metavar="MATRIX", help="the state at the start, for the cost from there")
        reference = "for y to follow: a number, a vector, or a table whose first column is the time"
        group.add_argument("--reference", metavar="MATRIX", help=reference)
    else:
        group.add_argument("--dual", action="store_true", help="take (Aᵀ, Eᵀ, Cᵀ, Bᵀ, Nᵀ) for (A, E, B, C, N)")


def _add_method(parser: _Parser) -> None:
    group = parser.add_argument_group("method")
    group.add_argument("--method", default="auto", choices=METHODS)
    group.add_argument("--rtol", type=float, default=1e-6, help="the relative tolerance (default 1e-6)")
    group.add_argument("--atol", type=float, default=0.0, help="the absolute tolerance (default 0)")
    group.add_argument("--residual", type=float, help="for a steady state, also a bound on the relative residual")
    group.add_argument("--steps", type=int, help="take this many equal steps, instead of meeting the tolerance")
    rank = group.add_mutually_exclusive_group()
    rank.add_argument("--rank", type=int, help="the fixed rank of lie and strang; a cap for the other methods")
    rank.add_argument("--max-rank", type=int, help="a cap on the rank that the tolerance chooses")
    group.add_argument("--max-basis", type=int, help="a cap on the basis of projection")
    group.add_argument(
        "--exponential", default="auto", choices=("auto", "leja", "mfn", "shift-invert"), help="for lie and strang"
    )


def _add_output(parser: _Parser) -> None:
    group = parser.add_argument_group("output")
    spacing = "N + 1 equally spaced outputs (default 10), or the times of a list such as 0.1,0.5,2"
    group.add_argument("--times", type=_times, default=10, metavar="N|LIST", help=spacing)
    group.add_argument("-o", "--output", metavar="RESULT.h5", help="keep the result")
    _add_keeping(group)


def _add_keeping(group: _ArgumentGroup) -> None:
    group.add_argument("--overwrite", action="store_true", help="replace the result or checkpoint if it exists")
    group.add_argument("--checkpoint", metavar="FILE", help="save the state here, also on SIGUSR1 and SIGTERM")
    group.add_argument("--checkpoint-every", type=float, metavar="SECONDS", help="default 600")
    group.add_argument("--resume", action="store_true", help="continue from the checkpoint, if there is one")
    _add_printing(group)


def _add_simulation(commands: _SubParsersAction[_Parser]) -> None:
    parser = commands.add_parser("simulate", help=SIMULATE, description=f"{SIMULATE.capitalize()}.", epilog=EPILOGUE)
    parser.epilog = f"For a controller from `hpclr lqg`, see hpclr simulate --controller FILE --help.\n{EPILOGUE}"
    _add_problem(parser, "lqr")
    _add_method(parser)
    group = parser.add_argument_group("simulation")
    group.add_argument("--until", type=float, help="its final time, if T is inf")
    spacing = "N + 1 equally spaced rows (default 200), or the times of a list such as 0.1,0.5,2"
    group.add_argument("--times", type=_times, default=200, metavar="N|LIST", help=spacing)
    _add_files(group, TABLE_OR_PICTURE)
    group.add_argument("--overwrite", action="store_true", help="replace these files if they exist")
    _add_printing(group)


def _add_command(
    commands: _SubParsersAction[_Parser], name: str, purpose: str, is_single: bool = True
) -> _ArgumentGroup:
    """One that reads a system. Returns the group for its own flags."""
    parser = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", epilog=EPILOGUE)
    parser.add_argument(
        "system" if is_single else "systems", nargs="?" if is_single else "*", metavar="SYSTEM", help=SYSTEM
    )
    _add_matrices(parser.add_argument_group("system"))
    return parser.add_argument_group("task")


def _add_files(group: _ArgumentGroup, kinds: str) -> None:
    group.add_argument("-o", "--output", action="append", default=[], metavar="FILE", help=f"{kinds}; repeatable")


def _add_weights(group: _ArgumentGroup, default: str) -> None:
    meanings = {
        "Q": "weight on y",
        "R": "weight on u",
        "W": "intensity of the disturbance w",
        "V": "intensity of the sensors' noise",
    }
    for name, meaning in meanings.items():
        group.add_argument(f"--{name}", metavar="MATRIX", help=f"the {meaning}, or a number (default {default})")
    group.add_argument("--disturbance", metavar="MATRIX", help="the matrix through which w enters (default B)")


def _add_small_models(commands: _SubParsersAction[_Parser]) -> None:
    reduce, bode, lqg = (
        _add_command(commands, name, purpose, name != "bode") for name, purpose in SMALL_MODELS.items()
    )
    reduce.add_argument(
        "--rtol", type=float, default=1e-4, help="the error, relative to the largest gain (default 1e-4)"
    )
    reduce.add_argument("--static", action="store_true", help="make the static gain exact")
    bode.add_argument("--points", type=int, default=300, help="the number of frequencies (default 300)")
    bode.add_argument("--rtol", type=float, default=1e-6, help="the error, relative to the gain there (default 1e-6)")
    for group, meaning in ((reduce, "that count"), (bode, "to show (default: around the poles)")):
        group.add_argument(
            "--band", nargs=2, type=float, metavar=("LOW", "HIGH"), help=f"the angular frequencies {meaning}"
        )
    _add_weights(lqg, "1")
    lqg.add_argument(
        "--loss", type=float, default=0.01, help="the share by which the cost may exceed the optimum (default 0.01)"
    )
    lqg.add_argument("--dt", type=float, help="the sample time (default: continuous time)")
    lqg.add_argument("--integral", metavar="MATRIX", help="the weight on the integral of y, or a number")
    for group in (reduce, lqg):
        group.add_argument("--order", type=int, help="take this order instead of the least that will do")
    _add_files(reduce, "keep the model as .mat, .npz or .h5")
    _add_files(bode, TABLE_OR_PICTURE)
    _add_files(lqg, "keep the controller as .mat, .npz or .h5, or as C source in a .c file")
    for group in (reduce, bode, lqg):
        _add_keeping(group)


def _add_assimilation(commands: _SubParsersAction[_Parser]) -> None:
    group = _add_command(commands, "assimilate", "estimate the state from a table of measurements")
    group.add_argument("--data", metavar="TABLE", required=True, help="text: the time, and a column for each output")
    group.add_argument("--with-inputs", action="store_true", help="the table goes on with a column for each input")
    units = ("s", "min", "h", "day", "month", "year")
    group.add_argument("--time-unit", choices=units, help="that of the model, for dates; the first is then t = 0")
    group.add_argument("--Q", metavar="MATRIX", help="the intensity of the noise through B, or a number (default 1)")
    group.add_argument("--R", metavar="MATRIX", help="the covariance of the sensors' noise, or a number (default 1)")
    group.add_argument("--t0", type=float, default=0.0, help="the start time (default 0)")
    group.add_argument("--x0", metavar="MATRIX", help="the mean at the start (default 0)")
    initial = group.add_mutually_exclusive_group()
    initial.add_argument("--initial", metavar="MATRIX", help="the covariance at the start, or a number (default 0)")
    initial.add_argument("--initial-factor", metavar="MATRIX", help="Z, for that covariance Z Zᵀ")
    group.add_argument("--smooth", action="store_true", help="use later measurements too")
    group.add_argument("--rtol", type=float, default=1e-6, help="the relative tolerance (default 1e-6)")
    _add_files(group, "keep the estimate as .h5, .mat or .npz")
    _add_keeping(group)


def _add_loop_simulation(commands: _SubParsersAction[_Parser]) -> None:
    group = _add_command(commands, "simulate", "run the full model under a controller, from rest")
    group.add_argument("--controller", metavar="FILE", required=True, help="from hpclr lqg, or any A, B, C, D and Ts")
    group.add_argument("--until", type=float, required=True, help="the final time")
    forms = "a number, a vector, or a table whose first column is the time"
    group.add_argument("--reference", metavar="MATRIX", help=f"the set point: {forms}")
    group.add_argument("--load", metavar="MATRIX", help=f"enters as the disturbance does: {forms}")
    group.add_argument("--seed", type=int, help="add both noises, drawn from this seed")
    group.add_argument("--steps", type=int, help="for a controller in continuous time (default 1000)")
    _add_weights(group, "that of the design, or 1")
    _add_files(group, TABLE_OR_PICTURE)
    group.add_argument("--overwrite", action="store_true", help="replace these files if they exist")
    _add_printing(group)


def _add_printing(group: _ArgumentGroup) -> None:
    group.add_argument("--json", action="store_true", help="print the summary as JSON")
    group.add_argument("--quiet", action="store_true", help="print no progress and no summary")


def _add_tools(commands: _SubParsersAction[_Parser]) -> None:
    info = commands.add_parser("info", help="summarise a result, or describe a system before it is solved")
    plot = commands.add_parser("plot", help="draw a result")
    export = commands.add_parser("export", help="write a result as .mat, .npz, .mtx or PETSc binary")
    for tool in (plot, export):
        tool.add_argument("result", metavar="RESULT")
    info.add_argument("result", nargs="?", metavar="RESULT|SYSTEM")
    _add_matrices(info.add_argument_group("system"))
    info.add_argument("--json", action="store_true")
    plot.add_argument("-o", "--output", metavar="PICTURE", help=".png, .pdf or .svg (default: RESULT as .png)")
    target = export.add_mutually_exclusive_group(required=True)
    target.add_argument("target", nargs="?", metavar="FILE")
    target.add_argument("-o", "--output", metavar="FILE")
    export.add_argument("--format", choices=("mat", "npz", "mtx", "petsc"), help="default: by FILE's extension")
    which = export.add_mutually_exclusive_group()
    which.add_argument("--index", type=int, metavar="K", help="only the output t[K]; -1 is the last")
    spacing = "only the gain and the feedforward, at N + 1 equally spaced times or at those of a list"
    which.add_argument("--times", type=_times, metavar="N|LIST", help=spacing)
    convert = commands.add_parser("convert", help="rewrite a system as PETSc binary files, which ranks read in parts")
    convert.add_argument("system", metavar="SYSTEM")
    convert.add_argument("-o", "--output", metavar="FOLDER", required=True)
    for tool in (plot, export, convert):
        tool.add_argument("--overwrite", action="store_true")


def _split(words: list[str]) -> tuple[list[str], list[str]]:
    """Separate hpclr's arguments from PETSc's options. Those have one dash, and may take the next word as a value."""
    ours: list[str] = []
    theirs: list[str] = []
    awaits_value = False
    for word in words:
        if PETSC_OPTION.fullmatch(word):
            theirs.append(word)
            awaits_value = True
            continue
        (theirs if awaits_value and (not word.startswith("-") or is_number(word)) else ours).append(word)
        awaits_value = False
    return ours, theirs


def _with_times_joined(words: list[str]) -> list[str]:
    """Join `--times 0.1 0.5` into one value. With nargs, argparse would take a following SYSTEM for a time."""
    joined: list[str] = []
    for word in words:
        if joined[-2:-1] == ["--times"] and is_number(word.rstrip(",")) and not os.path.exists(word):
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined


def _refuse_slips(words: list[str], commands: dict[str, _Parser]) -> None:
    """Name a misspelt flag before argparse does, which reads -overwrite as -o verwrite, or blames a missing -T."""
    if words and (command := commands.get(words[0])):
        others = set().union(*(other.flags for other in commands.values()))
        for word in words[1 : words.index("--") if "--" in words else None]:
            if fault := slip(word, command.flags, others):
                command.error(fault)


def parse(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """The arguments, and the options to hand to PETSc."""
    parser = _Parser(prog="hpclr", description="Solve large matrix differential equations in low-rank form.")
    parser.add_argument("--version", action="version", version=f"hpclr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command, equation in EQUATIONS.items():
        solver = commands.add_parser(command, help=equation, description=f"Solve {equation}.", epilog=EPILOGUE)
        _add_problem(solver, command)
        _add_method(solver)
        _add_output(solver)
    has_controller = any(word.partition("=")[0] == "--controller" for word in words)
    (_add_loop_simulation if has_controller else _add_simulation)(commands)
    _add_small_models(commands)
    _add_assimilation(commands)
    _add_tools(commands)
    ours, theirs = _split(words)
    _refuse_slips(ours[:1] + theirs + ours[1:], commands.choices)
    arguments = parser.parse_args(_with_times_joined(ours))
    for word in ours:
        # Most likely a shell variable that is not set. Taking it for an absent flag would solve another problem.
        if not word or re.fullmatch(r"--[\w-]+=", word):
            raise InputError(f"the argument {word or f'after {ours[ours.index(word) - 1]}'} is empty")
    return arguments, theirs
