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
PURPOSES = {
    "lyapunov": "solve a Lyapunov equation, as for the covariance of the state",
    "riccati": "solve a Riccati equation",
    "kalman": "compute the gain L of a Kalman filter",
    "lqr": "compute the optimal state feedback u = −K x",
}
SIMULATE = "compute the gain of lqr, then simulate the model with and without it"
SYSTEM = (
    "the model E x' = A x + B u, y = C x: a .mat or .npz file with these matrices, a folder or common prefix of "
    "matrix files, or a built-in model such as heat:n=300, advection-diffusion:n=20 or plate:n=10"
)
SMALL_MODELS = {
    "reduce": "make a small model with the same response, by balanced truncation",
    "bode": "tabulate or draw the frequency response of one or more systems",
    "lqg": "design a small controller that needs only the outputs, and check it on the full model",
}
METHODS = ("auto", "projection", "adi", "dense", "collocation", "lie", "strang", "backward-euler")
TABLE_OR_PICTURE = "save the table as .csv, or a picture as .png, .pdf or .svg"
EPILOGUE = """MATRIX is a file, such as mass.mtx, or a variable in a file, such as model.mat:M.
Give none as the MATRIX to leave out E, B, C or D.
PETSc options, such as -log_view, go after the others.

Exit status: 0 solved, 2 bad input, 3 tolerance not reached,
             75 stopped at a checkpoint, 130 interrupted."""
OVERVIEW = """A first example, on a built-in model:
  hpclr lqr advection-diffusion:n=20 -T 0.1 -o gain.h5
  hpclr export gain.h5 gain.mat

hpclr COMMAND --help lists the flags of a command."""


class Answered(Exception):
    """Raised for --help and --version, with the text that one rank should print."""


class _Parser(argparse.ArgumentParser):
    """Raises instead of printing, since only one rank of many should print."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        variant = " --controller FILE" if "--controller" in self.flags else ""  # simulate has two sets of flags
        raise InputError(f"{message} (see {self.prog}{variant} --help)")

    def _print_message(self, message: str, file: object = None) -> None:
        raise Answered(message)

    @property
    def flags(self) -> set[str]:
        return set(self._option_string_actions)


def _sentence(purpose: str) -> str:
    return f"{purpose[0].upper()}{purpose[1:]}."


def _add_matrices(group: _ArgumentGroup) -> None:
    for name in "AEBC":
        group.add_argument(f"--{name}", metavar="MATRIX", help=f"read {name} from here, and not from SYSTEM")
    group.add_argument("--M", metavar="MATRIX", help="the mass matrix of M q'' + D q' + K q = B u, in place of A and E")
    group.add_argument("--D", metavar="MATRIX", help="the damping matrix; for a model with A, the D of y = C x + D u")
    group.add_argument("--K", metavar="MATRIX", help="the stiffness matrix")
    group.add_argument(
        "--rayleigh", nargs=2, type=float, metavar=("ALPHA", "BETA"), help="add α M + β K to the damping matrix"
    )
    group.add_argument(
        "--damping-ratio",
        type=float,
        default=0.0,
        metavar="ZETA",
        help="add this damping ratio to every mode; 0.02 is 2%% of critical damping",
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
    Q, R = "intensity Q of the noise that enters through B", "intensity R of the sensors' noise"
    if command == "lqr":
        Q, R = "weight Q on the outputs y", "weight R on the inputs u"
    group.add_argument("--Q", metavar="MATRIX", help=f"the {Q}: a matrix, its diagonal or a number (default 1)")
    if command != "lyapunov":
        group.add_argument("--R", metavar="MATRIX", help=f"the {R}, given like Q (default 1)")
    end = "terminal" if command == "lqr" else "initial"
    value = group.add_mutually_exclusive_group()
    meaning = "X(T), which adds (E x(T))ᵀ X(T) (E x(T)) to the cost" if command == "lqr" else "X(0)"
    value.add_argument(
        f"--{end}", dest="start", metavar="MATRIX", help=f"the {end} value {meaning}; may be a number (default 0)"
    )
    value.add_argument(
        f"--{end}-factor", dest="start_factor", metavar="MATRIX", help=f"a factor Z of the {end} value Z Zᵀ"
    )
    term = "Nᵀ X N" if command == "lqr" else "N X Nᵀ"
    noise = f"a matrix N of multiplicative noise, which adds {term} to the equation; repeatable"
    group.add_argument("--noise", action="append", default=[], metavar="MATRIX", help=noise)
    if command in ("lqr", "kalman"):
        group.add_argument(
            "--gain-only", action="store_true", help="compute only the gain and not X, which allows a Q of high rank"
        )
        cross = "the cross intensity of the two noises, with a row for each column of B and a column for each output"
        if command == "lqr":
            cross = "the weight S in the cost term 2 xᵀ S u, of the same shape as B"
        group.add_argument("--cross", metavar="MATRIX", help=cross)
    if command == "lqr":
        group.add_argument("--terminal-Q", metavar="MATRIX", help="the weight on y(T) − reference, given like Q")
        group.add_argument("--t0", type=float, default=0.0, help="the start time (default 0)")
        group.add_argument("--x0", metavar="MATRIX", help="the initial state; the cost from it is reported")
        reference = "what y should follow: a number, a vector, or a table whose first column is the time"
        group.add_argument("--reference", metavar="MATRIX", help=reference)
    else:
        group.add_argument(
            "--dual",
            action="store_true",
            help="solve the dual equation, with Aᵀ, Eᵀ, Cᵀ, Bᵀ, Nᵀ in place of A, E, B, C, N",
        )
    if command == "lyapunov":
        group.add_argument(
            "--modes",
            type=int,
            metavar="N",
            help="if X is not of low rank, find only its diagonal and N leading modes; without B, Q drives every state",
        )
        _add_variance_rtol(group)


def _add_variance_rtol(group: _ArgumentGroup) -> None:
    group.add_argument(
        "--variance-rtol",
        type=float,
        default=0.03,
        metavar="RTOL",
        help="the relative error of the variance, where noise of full rank makes it take random samples (default 0.03)",
    )


def _add_method(parser: _Parser) -> None:
    group = parser.add_argument_group("method")
    group.add_argument("--method", default="auto", choices=METHODS, help="the default, auto, chooses one and says why")
    group.add_argument("--rtol", type=float, default=1e-6, help="the relative tolerance (default 1e-6)")
    group.add_argument("--atol", type=float, default=0.0, help="the absolute tolerance (default 0)")
    group.add_argument("--residual", type=float, help="with -T inf, also bring the relative residual below this bound")
    group.add_argument("--steps", type=int, help="take this many equal time steps, with no control of the error")
    rank = group.add_mutually_exclusive_group()
    rank.add_argument(
        "--rank", type=int, help="the fixed rank of X for lie and strang; for other methods, as --max-rank"
    )
    rank.add_argument("--max-rank", type=int, help="the largest rank that X may have")
    group.add_argument("--max-basis", type=int, help="the most basis vectors that the method projection may use")
    group.add_argument(
        "--exponential",
        default="auto",
        choices=("auto", "leja", "mfn", "shift-invert"),
        help="how lie and strang apply the matrix exponential (default auto)",
    )


def _add_output(parser: _Parser) -> None:
    group = parser.add_argument_group("output")
    spacing = "the times at which X is kept: N equal intervals (default 10), or a list such as 0.1,0.5,2"
    group.add_argument("--times", type=_times, default=10, metavar="N|LIST", help=spacing)
    group.add_argument(
        "-o", "--output", metavar="RESULT.h5", help="save the result as HDF5; hpclr export converts it to .mat"
    )
    _add_keeping(group)


def _add_keeping(group: _ArgumentGroup) -> None:
    group.add_argument("--overwrite", action="store_true", help="replace the result or checkpoint if it exists")
    group.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="save the progress here at intervals, and before stopping on SIGUSR1 or SIGTERM",
    )
    group.add_argument(
        "--checkpoint-every", type=float, metavar="SECONDS", help="the interval between checkpoints (default 600)"
    )
    group.add_argument("--resume", action="store_true", help="continue from the checkpoint, if there is one")
    _add_printing(group)


def _add_simulation(commands: _SubParsersAction[_Parser]) -> None:
    parser = commands.add_parser("simulate", help=SIMULATE, description=_sentence(SIMULATE))
    parser.epilog = f"For a controller from `hpclr lqg`, see hpclr simulate --controller FILE --help.\n{EPILOGUE}"
    _add_problem(parser, "lqr")
    _add_method(parser)
    group = parser.add_argument_group("simulation")
    group.add_argument("--until", type=float, help="the time at which the simulation ends; only with -T inf")
    spacing = "the times in the table: N equal intervals (default 200), or a list such as 0.1,0.5,2"
    group.add_argument("--times", type=_times, default=200, metavar="N|LIST", help=spacing)
    _add_files(group, TABLE_OR_PICTURE)
    group.add_argument("--overwrite", action="store_true", help="replace these files if they exist")
    _add_printing(group)


def _add_command(
    commands: _SubParsersAction[_Parser], name: str, purpose: str, is_single: bool = True
) -> _ArgumentGroup:
    """Add a command that reads a system, and return the group for its own flags."""
    parser = commands.add_parser(name, help=purpose, description=_sentence(purpose), epilog=EPILOGUE)
    parser.add_argument(
        "system" if is_single else "systems", nargs="?" if is_single else "*", metavar="SYSTEM", help=SYSTEM
    )
    _add_matrices(parser.add_argument_group("system"))
    return parser.add_argument_group("task")


def _add_files(group: _ArgumentGroup, kinds: str) -> None:
    group.add_argument("-o", "--output", action="append", default=[], metavar="FILE", help=f"{kinds}; repeatable")


def _add_weights(group: _ArgumentGroup, default: str) -> None:
    meanings = {
        "Q": "weight on the outputs y",
        "R": "weight on the inputs u",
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
        "--rtol",
        type=float,
        default=1e-4,
        help="the allowed error of the frequency response, relative to its peak (default 1e-4)",
    )
    reduce.add_argument("--static", action="store_true", help="match the static (DC) gain exactly")
    bode.add_argument("--points", type=int, default=300, help="the number of frequencies (default 300)")
    bode.add_argument(
        "--rtol", type=float, default=1e-6, help="the error at each frequency, over the largest channel (default 1e-6)"
    )
    for group, meaning in (
        (reduce, "between which the model must be accurate (default: all)"),
        (bode, "to show (default: around the poles)"),
    ):
        group.add_argument(
            "--band", nargs=2, type=float, metavar=("LOW", "HIGH"), help=f"the angular frequencies {meaning}"
        )
    _add_weights(lqg, "1")
    lqg.add_argument(
        "--loss",
        type=float,
        default=0.01,
        help="the fraction by which the cost may exceed the optimum, for a smaller controller (default 0.01)",
    )
    lqg.add_argument("--dt", type=float, help="the sample time (default: continuous time)")
    lqg.add_argument(
        "--integral",
        metavar="MATRIX",
        help="add integral action, with this weight on the integral of y; may be a number",
    )
    for group in (reduce, lqg):
        group.add_argument(
            "--order", type=int, help="the number of states to keep (default: the fewest that are accurate enough)"
        )
    _add_files(reduce, "save the model as .mat, .npz or .h5")
    _add_files(bode, TABLE_OR_PICTURE)
    _add_files(lqg, "save the controller as .mat, .npz or .h5, or as C source in a .c file")
    for group in (reduce, bode, lqg):
        _add_keeping(group)


def _add_assimilation(commands: _SubParsersAction[_Parser]) -> None:
    group = _add_command(commands, "assimilate", "estimate the state from a table of measurements")
    group.add_argument(
        "--data",
        metavar="TABLE",
        required=True,
        help="a CSV or text file with the time in its first column, then a column for each output",
    )
    group.add_argument(
        "--with-inputs", action="store_true", help="the table also has a column for each known input, after the outputs"
    )
    units = ("s", "min", "h", "day", "month", "year")
    group.add_argument(
        "--time-unit", choices=units, help="the model's unit of time, if the table has dates; the first date is t = 0"
    )
    group.add_argument("--Q", metavar="MATRIX", help="the intensity of the noise through B, or a number (default 1)")
    group.add_argument("--R", metavar="MATRIX", help="the covariance of the sensors' noise, or a number (default 1)")
    group.add_argument("--t0", type=float, help="the time at which --x0 and --initial hold (default 0)")
    group.add_argument("--x0", metavar="MATRIX", help="the mean of the initial state, or a number (default 0)")
    initial = group.add_mutually_exclusive_group()
    initial.add_argument(
        "--initial", metavar="MATRIX", help="the covariance of the initial state, or a number (default 0)"
    )
    initial.add_argument("--initial-factor", metavar="MATRIX", help="a factor Z of the initial covariance Z Zᵀ")
    group.add_argument(
        "--smooth", action="store_true", help="estimate each state from all measurements, including later ones"
    )
    group.add_argument("--rtol", type=float, default=1e-6, help="the relative tolerance (default 1e-6)")
    _add_variance_rtol(group)
    _add_files(group, "save the estimate as .h5, .mat or .npz")
    _add_keeping(group)


def _add_loop_simulation(commands: _SubParsersAction[_Parser]) -> None:
    group = _add_command(commands, "simulate", "run the full model under a controller, from rest")
    group.add_argument(
        "--controller",
        metavar="FILE",
        required=True,
        help="a file from hpclr lqg, or your own with the variables A, B, C, D and, if sampled, Ts",
    )
    group.add_argument("--until", type=float, required=True, help="the final time")
    forms = "a number, a vector, or a table whose first column is the time"
    group.add_argument("--reference", metavar="MATRIX", help=f"the set point: {forms}")
    group.add_argument("--load", metavar="MATRIX", help=f"a known disturbance w: {forms}")
    group.add_argument("--seed", type=int, help="add random disturbances and sensor noise, drawn with this seed")
    group.add_argument(
        "--steps", type=int, help="the number of time steps, if the controller is not sampled (default 1000)"
    )
    _add_weights(group, "that of the design, or 1")
    _add_files(group, TABLE_OR_PICTURE)
    group.add_argument("--overwrite", action="store_true", help="replace these files if they exist")
    _add_printing(group)


def _add_printing(group: _ArgumentGroup) -> None:
    group.add_argument("--json", action="store_true", help="print the summary as JSON")
    group.add_argument("--quiet", action="store_true", help="print no progress and no summary")


def _add_tools(commands: _SubParsersAction[_Parser]) -> None:
    def add_tool(name: str, purpose: str) -> _Parser:
        return commands.add_parser(name, help=purpose, description=_sentence(purpose))

    info = add_tool("info", "summarise a result, or describe a system before it is solved")
    plot = add_tool("plot", "draw a result")
    export = add_tool("export", "write a result as .mat, .npz, .mtx or PETSc binary")
    for tool in (plot, export):
        tool.add_argument("result", metavar="RESULT", help="a file that hpclr has saved with -o")
    info.add_argument("result", nargs="?", metavar="RESULT|SYSTEM", help=f"a file that hpclr has saved, or {SYSTEM}")
    _add_matrices(info.add_argument_group("system"))
    info.add_argument("--json", action="store_true", help="print the summary as JSON")
    plot.add_argument("-o", "--output", metavar="PICTURE", help=".png, .pdf or .svg (default: RESULT as .png)")
    target = export.add_mutually_exclusive_group(required=True)
    target.add_argument("target", nargs="?", metavar="FILE", help="the file to write, such as gain.mat")
    target.add_argument("-o", "--output", metavar="FILE", help="another way to name that file")
    export.add_argument("--format", choices=("mat", "npz", "mtx", "petsc"), help="default: by FILE's extension")
    which = export.add_mutually_exclusive_group()
    which.add_argument(
        "--index", type=int, metavar="K", help="write only the K-th stored time; 0 is the first, and -1 the last"
    )
    spacing = "write only the gain and the feedforward, for N equal intervals or a list of times such as 0.1,0.5,2"
    which.add_argument("--times", type=_times, metavar="N|LIST", help=spacing)
    convert = add_tool("convert", "rewrite a system as PETSc binary files, which load faster on many ranks")
    convert.add_argument("system", metavar="SYSTEM", help="a .mat or .npz file, or a folder or prefix of matrix files")
    convert.add_argument(
        "-o", "--output", metavar="FOLDER", required=True, help="the folder for A.petsc, B.petsc and so on"
    )
    for tool in (plot, export, convert):
        tool.add_argument("--overwrite", action="store_true", help="replace files that exist")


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
    description = "Gains, filters, covariances and reduced models for large linear systems."
    parser = _Parser(prog="hpclr", description=description, epilog=OVERVIEW)
    parser.add_argument("--version", action="version", version=f"hpclr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command, equation in EQUATIONS.items():
        description = f"{_sentence(PURPOSES[command])} The equation is\n\n  {equation}"
        solver = commands.add_parser(command, help=PURPOSES[command], description=description, epilog=EPILOGUE)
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
