"""Solves across the two hosts of with_two_hosts.sh."""

import re
from pathlib import Path

import pytest

import stored
from launch import cli, python


def bytes_received():
    return int(re.search(r"wire:\s*(\d+)", Path("/proc/net/dev").read_text())[1])


def test_the_ranks_are_on_different_hosts():
    assert sorted(python("-c", "import os; os.system('hostname')", ranks=2).stdout.split()) == ["first", "second"]


@pytest.mark.parametrize("method", ["projection", "collocation --steps 5", "strang --steps 20 --rank 20"])
def test_two_hosts_give_the_result_of_one(tmp_path, method):
    words = ("lqr", "advection-diffusion:n=20", "-T", 0.1, "--rtol", 1e-9, "--method", *method.split())
    cli(*words, "-o", tmp_path / "one.h5")
    before = bytes_received()
    cli(*words, "-o", tmp_path / "two.h5", ranks=2)
    difference = stored.difference(tmp_path / "two.h5", tmp_path / "one.h5")
    print(f"{method}: difference {difference:.1e}, {bytes_received() - before:,} bytes received")
    assert bytes_received() - before > 100_000
    assert difference < 1e-8
