"""Some fifty small solves that cover every route, here and in another checkout: method, basis, solves, time and answer.

python drivers/compare_routes.py --earlier CHECKOUT
python drivers/compare_routes.py --earlier CHECKOUT --only noise sylvester

Run it after any change to an engine or to the routing table. It fails if two answers differ by more than the
promised errors allow, or if only one checkout finds an answer. Each runs in a process of its own, on one rank.
"""

from __future__ import annotations

import argparse
import pickle
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from bench import process

PROMISED = 10  # tolerances


def record(path: Path, only: list[str]) -> None:
    import hpclr
    from bench.routes import problems

    records = {}
    for name, solve in problems():
        if only and not any(word in name for word in only):
            continue
        start = time.process_time()
        try:
            solution, ending = solve(), "solved"
        except hpclr.Error as error:
            solution, ending = getattr(error, "solution", None), type(error).__name__
        records[name] = {"ending": ending, "seconds": time.process_time() - start} | _facts(solution)
    path.write_bytes(pickle.dumps(records))


def _facts(solution: Any) -> dict[str, Any]:
    if solution is None:
        return {}
    if hasattr(solution, "gain"):
        answer = solution.gain(solution.t)
    else:
        answer = solution[-1] @ np.random.default_rng(0).standard_normal((solution[-1].shape[1], 8))
    counts = {name: solution.profile["counts"][name] for name in ("solves", "factorisations")}
    return solution.settings | counts | {"steps": len(solution.history["t"]), "answer": answer}


def recorded(checkout: Path, only: list[str], kept: Path | None = None) -> dict[str, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        path = kept or Path(folder) / "records"
        if not path.exists():
            command = [sys.executable, __file__, "--record", path, "--only", *only]
            process.measure(command, variables={"PYTHONPATH": str(checkout.resolve())})
        return pickle.loads(path.read_bytes())


def compare(before: dict[str, dict[str, Any]], now: dict[str, dict[str, Any]]) -> list[str]:
    """Prints a line for each problem, and returns those whose outcomes differ."""
    wrong = []
    for name, new in now.items():
        old, cells = before[name], []
        for key in ("ending", "method", "basis", "steps", "solves", "factorisations"):
            first, second = old.get(key, "-"), new.get(key, "-")
            cells.append(f"{first}" if first == second else f"{first}→{second}")
        difference = 0.0
        if old["ending"] == new["ending"] == "solved":
            difference = (
                np.linalg.norm(new["answer"] - old["answer"]) / (np.linalg.norm(old["answer"]) or 1.0) / new["rtol"]
            )
        if old["ending"] != new["ending"] or not difference <= 2 * PROMISED:
            wrong.append(name)
        ending, method, basis, steps, solves, factors = cells
        print(
            f"{name:30} {method:16} {basis:>8} {steps:>6} {solves:>9} {factors:>7} "
            f"{old['seconds']:6.2f} {new['seconds']:6.2f} {difference:8.2g}  {ending}"
        )
    return wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--earlier", type=Path, metavar="CHECKOUT", help="with its C kernels built")
    parser.add_argument("--only", nargs="*", default=[], metavar="WORD", help="the problems whose names have one")
    parser.add_argument("--keep", type=Path, metavar="FILE", help="holds the earlier checkout's runs for the next time")
    parser.add_argument("--record", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.record:
        return record(arguments.record, arguments.only)
    if not arguments.earlier:
        parser.error("--earlier is required")
    before = recorded(arguments.earlier, arguments.only, arguments.keep)
    now = recorded(Path(__file__).parents[1], arguments.only)
    print(
        f"{'':30} {'method':16} {'basis':>8} {'steps':>6} {'solves':>9} {'factors':>7} {'seconds':>13} {'in rtol':>8}"
    )
    if wrong := compare(before, now):
        sys.exit(f"the outcomes differ for: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
