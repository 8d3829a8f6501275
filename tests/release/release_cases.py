"""Problems in the releases' own interfaces. Run as a script under a release, this writes its files into the folder."""

import inspect
import json
import os
import runpy
import signal
import sys
from argparse import ArgumentParser, _SubParsersAction
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse

import dense
import hpclr

A, E, B, C = dense.system(d=30, inputs=1, outputs=1)
RIGHT, F, _, _ = dense.system(d=7, seed=1)
SOURCE = np.cos(np.arange(7.0))
SMALL = dense.system(d=12, inputs=1, outputs=1)
SHORT = {"T": 0.01, "times": 2, "rtol": 1e-3}


def lqr(system=(A, E, B, C), **options):
    A, E, B, C = system
    return hpclr.lqr(A, B, C, E=E, **SHORT | options)


def lyapunov(**options):
    return hpclr.solve(hpclr.Lyapunov(A, hpclr.LowRank(B), E=E), (0, 0.01), times=2, **options)


def sylvester(**options):
    equation = hpclr.Sylvester(A, RIGHT, hpclr.LowRank(B, 1.0, SOURCE), E=E, F=F)
    return hpclr.solve(equation, (0, 0.01), times=2, rtol=1e-3, **options)


def sliced_ellpack(**options):
    """The release knew a matrix of this type only by its products."""
    system = hpclr.model("heat:n=4,sources=1")
    return hpclr.solve(hpclr.Lyapunov(system.A.convert("sell"), hpclr.LowRank(system.B)), (0, 0.01), **options)


FINE = {"T": 1, "rtol": 1e-8}
STEADY = {"T": np.inf, "rtol": 1e-8}
FULL_RANK = (*dense.system(d=70, inputs=1)[:3], None)
CASES = {
    "projection": partial(lqr, method=hpclr.Projection(), **FINE),
    "projection-steady": partial(lqr, method=hpclr.Projection(), **STEADY),
    "collocation": partial(lqr, method=hpclr.Collocation(), cross=0.1 * C.T, terminal=hpclr.LowRank(B)),
    "collocation-equal": partial(lqr, method=hpclr.Collocation(steps=4), noise=[0.1 * E], R=lambda t: 1 + t),
    "collocation-sell": partial(sliced_ellpack, method=hpclr.Collocation(steps=3)),
    "lie": partial(lqr, method=hpclr.Lie(steps=6, rank=5)),
    "strang": partial(lqr, method=hpclr.Strang(), T=1e-3, rtol=1e-2),
    "strang-equal": partial(lqr, method=hpclr.Strang(steps=6)),
    "backward-euler": partial(lyapunov, method=hpclr.BackwardEuler(steps=4, extrapolate=True)),
    "sylvester": sylvester,
    "sylvester-strang": partial(sylvester, method=hpclr.Strang(steps=6, rank=4)),
    "auto": partial(lqr, **FINE),
    "auto-steady": partial(lqr, **STEADY),
    "auto-small": partial(lqr, SMALL, **FINE),
    "auto-small-steady": partial(lqr, SMALL, **STEADY),
    "auto-full-rank": partial(lqr, FULL_RANK, T=0.002),
}

WIDE, LARGE = (*dense.system(d=50, inputs=1)[:3], None), dense.system(d=170, inputs=1, outputs=1, mass=None)
RINGING = scipy.sparse.diags([-170.0, -1.7, 170.0], [-1, 0, 1], (170, 170)), None, np.eye(170, 1), np.eye(1, 170)
PROJECTED = {"method": hpclr.Projection(), "T": 0.05, "rtol": 1e-5}


def steady_sylvester(**options):
    return hpclr.solve(hpclr.Sylvester(A, A, hpclr.LowRank(B, 1.0, C.T), E=E, F=E), (0, np.inf), **options)


def kalman(**options):
    return hpclr.kalman(LARGE[0], *LARGE[2:], T=0.05, times=2, **options)


def descriptor(**options):
    return hpclr.lqr(hpclr.model("stokes:n=6"), T=1, times=2, method=hpclr.Projection(), **options)


# Every engine of the second release, and every state that it keeps.
SECOND_CASES = {
    name: CASES[name] for name in ("projection", "projection-steady", "collocation", "strang", "backward-euler")
} | {
    "noise": partial(lqr, noise=0.3 * E, **PROJECTED),
    "noise-steady": partial(lqr, noise=0.3 * E, **PROJECTED | STEADY),
    "noise-dense": partial(lqr, SMALL, noise=0.3 * np.eye(12)),
    "varying": partial(lqr, R=lambda t: 1 + 9 * t, reference=1.0, **PROJECTED),
    "gain": partial(lqr, WIDE, gain_only=True, **PROJECTED),
    "gain-steady": partial(lqr, WIDE, gain_only=True, **PROJECTED | {"T": np.inf}),
    "gain-auto": partial(lqr, LARGE, gain_only=True, T=0.05),
    "gain-noise": partial(lqr, WIDE, gain_only=True, noise=0.3 * np.eye(50), T=0.05),
    "adi": partial(lqr, LARGE, **STEADY),
    "adi-left": partial(lqr, RINGING, T=np.inf, rtol=1e-4),
    "sylvester-steady": steady_sylvester,
    "kalman": kalman,
    "descriptor": descriptor,
}
CASES_OF = {"e1b551f": CASES, "184cd2c": SECOND_CASES}


def contents(solution):
    """All that a result tells."""
    plain = {name: getattr(solution, name) for name in ("converged", "message", "residual", "settings", "profile")}
    found = {"t": solution.t, "error_estimate": solution.error_estimate, "plain": json.dumps(plain, sort_keys=True)}
    found |= {"X": [] if solution.settings.get("gain_only") else [X.toarray() for X in solution]}
    if (pole := getattr(solution, "rightmost_pole", None)) is not None:
        found["pole"] = pole
    if (
        solution.settings["method"] in ("projection", "gain-projection")
        and "pole" in found
        and hasattr(solution, "gain")
    ):
        found["gain between"] = solution.gain(0.3 * min(solution.t[-1], 1))
    if solution.settings["equation"] == "lqr" and "pole" in found:
        found["feedforward"] = solution.feedforward(0.3 * min(solution.t[-1], 1))
    found |= {f"history {k}": v for k, v in solution.history.items()}
    return found | ({"gain": [solution.gain(t) for t in solution.t]} if hasattr(solution, "gain") else {})


def write_case(name, solve):
    steps = []
    solve(callback=steps.append).save(f"{name}.h5")
    np.savez(f"{name}.npz", **contents(hpclr.load(f"{name}.h5")))
    left = iter(range(len(steps) - 3 if name.endswith("left") else len(steps) // 2 - 1, -len(steps), -1))
    try:
        solve(
            checkpoint=hpclr.Checkpoint(f"{name}.checkpoint"),
            callback=lambda step: next(left) or os.kill(os.getpid(), signal.SIGUSR1),
        )
    except hpclr.Interrupted:
        return
    raise AssertionError(f"{name} ended before it could be stopped")


def _parameters(function):
    """Name: its place if it can be given by place, and its default. A bare `**options` names nothing."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return {}
    return {
        p.name: [
            place if p.kind == p.POSITIONAL_OR_KEYWORD else None,
            "required" if p.default is p.empty else repr(p.default),
        ]
        for place, p in enumerate(parameters)
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    }


def python_interface():
    found = {}
    for name in set(hpclr.__all__) - {"__version__"}:
        found[name] = _parameters(value := getattr(hpclr, name))
        for member, item in inspect.getmembers(value) if isinstance(value, type) else ():
            if not member.startswith("_") or (member.endswith("__") and inspect.isfunction(item)):
                found[f"{name}.{member}"] = {} if member.startswith("_") else _parameters(item)
    return found


class _Parsing(BaseException):
    pass


def _flags(parser):
    for action in parser._actions:
        if isinstance(action, _SubParsersAction):
            yield from (f"{name} {flag}" for name, inner in action.choices.items() for flag in _flags(inner))
        else:
            for flag in action.option_strings or [f"<{action.dest}>"]:
                yield from (flag, *(f"{flag}={choice}" for choice in action.choices or ()))


def flags_of(script):
    """The flags of a script, which is stopped as soon as it parses them."""

    def stop(parser, *arguments):
        raise _Parsing(sorted(_flags(parser)))

    with (
        mock.patch.object(ArgumentParser, "parse_args", stop),
        mock.patch.object(sys, "path", [*sys.path, str(script.parent)]),
        mock.patch.object(sys, "argv", [str(script)]),
    ):
        try:
            runpy.run_path(str(script), run_name="__main__")
        except _Parsing as stopped:
            return stopped.args[0]
    raise AssertionError(f"{script} parses no flags")


# These import a package that may be absent, so their flags are read from their text.
OPTIONAL_DRIVERS = ("drivers/dolfinx_heat.py", "drivers/dolfinx_flow.py", "drivers/pymor_radi.py")

if __name__ == "__main__":
    root = Path(hpclr.__file__).parents[1]
    for case in CASES_OF[sys.argv[1]].items():
        write_case(*case)
    scripts = ["hpclr/__main__.py", *(str(path.relative_to(root)) for path in root.glob("drivers/*.py"))]
    flags = {script: flags_of(root / script) for script in scripts if script not in OPTIONAL_DRIVERS}
    Path("interface.json").write_text(json.dumps({"root": str(root), "python": python_interface(), "flags": flags}))
