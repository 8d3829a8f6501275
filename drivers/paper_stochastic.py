"""Section 4.3 of the paper: the regulator of section 4.2 for dx = (A x + B u) dt + N x dW.

The paper gives no example. Here N = σ diag(sin πx sin πy): a reaction rate that fluctuates most in the middle.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

import hpclr
from paper.problems import Problem, T, on_root, regulator, scaled_norm
from paper.report import Report, run
from paper.splitting import errors_and_defects

STRENGTHS = (0, 5, 10)
RTOL = 1e-6


def with_noise(problem: Problem, strength: float) -> Problem:
    wave = np.sin(np.pi * np.arange(1, problem.n + 1) / (problem.n + 1))
    N = scipy.sparse.diags(strength * np.outer(wave, wave).ravel(), format="csr")
    return dataclasses.replace(problem, N=N) if strength else problem


def experiment(arguments: Any, report: Report) -> None:
    """Collective."""
    n, ranks, steps = (6, (3, 36), (16, 32, 64)) if arguments.quick else (20, (10, 20, 40), (16, 64, 256, 1024))
    table, gains = {}, {}
    for strength in STRENGTHS:
        problem, name = with_noise(regulator(n), strength), f"σ = {strength}"
        reference = on_root(problem.dopri5)[0]
        solution = hpclr.lqr(problem.A.T, problem.G, problem.F.T, T=T, noise=problem.N, rtol=RTOL, times=25)
        gains[name] = [solution.gain(t)[0] for t in solution.t]
        table[name] = {
            "expected cost from x = 1": solution.cost(np.ones(n * n)),
            "norm of K(0)": float(np.linalg.norm(gains[name][0])),
            "rank": solution[0].rank,
            "relative error": scaled_norm(solution[0].toarray() - reference) / scaled_norm(reference),
        }
    report.table("noise", f"hpclr's default solver at rtol {RTOL}, against DOPRI5", table)

    def over_time(axes: Any) -> None:
        for name, gain in gains.items():
            axes.plot(solution.t, np.linalg.norm(gain, axis=1), label=name)
        axes.set(xlabel="time $t$", ylabel=r"$\Vert K(t)\Vert_2$", title="The gain, by the strength of the noise")

    def change(axes: Any) -> None:
        plain, *_, noisy = (gain[0].reshape(n, n) for gain in gains.values())
        most, edge = np.abs(noisy - plain).max(), 0.5 / (n + 1)
        image = axes.imshow(noisy - plain, "RdBu_r", vmin=-most, vmax=most, origin="lower", extent=(edge, 1 - edge) * 2)
        axes.figure.colorbar(image, label="change of the entry of $K(0)$")
        axes.set(xlabel="$x$", ylabel="$y$", title=f"What noise of σ = {STRENGTHS[-1]} adds to the gain")

    report.figure("gain", over_time, change)
    errors_and_defects(report, problem, reference, ranks, steps)  # at the strongest noise


if __name__ == "__main__":
    run("stochastic", __doc__, experiment)
