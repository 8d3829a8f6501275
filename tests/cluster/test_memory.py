"""Resident memory stays flat. Run on one rank and on two."""

import os
from pathlib import Path

import hpclr

MOST_GROWTH = 3.0  # MB; the history of 20,000 steps takes 0.6


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def assert_flat(what, sizes):
    """The first fifth may fill caches."""
    warm = sizes[len(sizes) // 5]
    print(f"{what}: {warm:.1f} MB after a fifth, {sizes[-1]:.1f} MB at the end", flush=True)
    assert sizes[-1] - warm < MOST_GROWTH


def test_20000_steps():
    system, sizes, taken = hpclr.model("advection-diffusion:n=10"), [], iter(range(20_000))

    def measure(step):
        if next(taken) % 100 == 99:
            sizes.append(resident())

    method = hpclr.Lie(steps=20_000, rank=6)
    hpclr.lqr(system.A, system.B, system.C, T=0.1, rtol=1e-3, method=method, callback=measure)
    assert len(sizes) == 200
    assert_flat("20,000 steps", sizes)


def test_500_solves():
    methods = [
        hpclr.Projection(),
        hpclr.Collocation(steps=1),
        hpclr.Strang(steps=2, rank=4, exponential=hpclr.Leja()),
        hpclr.Lie(steps=1, rank=2, exponential=hpclr.MFN()),
        hpclr.Lie(steps=1, rank=4, exponential=hpclr.ShiftInvert()),
    ]
    sizes = []
    for index in range(500):
        system = hpclr.model("advection-diffusion:n=10")
        hpclr.lqr(system.A, system.B, system.C, T=1e-3, rtol=1e-3, times=1, method=methods[index % len(methods)])
        sizes.append(resident())
    assert_flat("500 solves", sizes)
