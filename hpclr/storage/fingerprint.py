"""A summary of a problem, by which a checkpoint recognises it again on any number of ranks."""

from __future__ import annotations

from collections.abc import Container
from typing import TypeAlias

import numpy as np

from hpclr.equations.entrywise import EntrywiseTerm
from hpclr.equations.task import Task
from hpclr.linalg.block import random_block
from hpclr.linalg.lowrank import LowRank
from hpclr.linalg.modal_damping import ModalDamping
from hpclr.linalg.sparse import SparseMatrix

Fingerprint: TypeAlias = dict[str, str | list[float]]
Known = SparseMatrix | ModalDamping

NAMES = {"Source": "the source term", "Quadratic": "the quadratic term", "Drift": "the cross weight", "Custom": "G"}
NAMES |= {"ProductTerm": "a product in G", "EntrywiseTerm": "the entrywise function"}


def fingerprint(task: Task, method: str, probed: Container[str] = ()) -> Fingerprint:
    """Collective. Summarise a task as strings, which must match exactly, and probes, which must match to rounding.

    The matrices that `probed` names are probed even if their entries are known.
    """
    form = task.form
    marks: Fingerprint = {
        "the kind of equation": form.name,
        "the size": str(form.shape),
        "the method": method,
        "the time span or the outputs": [task.start, *np.minimum(task.times, 1e300)],
        "rtol": [task.rtol],
        "atol": [task.atol],
        "the number of terms": str(len(form.terms)),
    }
    times = task.start + task.span * np.array([0.0, 0.3719, 1.0]) if form.depends_on_time else [task.start]
    left, right = (random_block(side.layout, 2, seed=10) for side in (form.left, form.right))
    for names, side, probe in (("AE", form.left, left), ("BF", form.right, right))[: 1 + (form.right is not form.left)]:
        marks[names[1]] = str(side.mass and side.mass.E.checksum())
        if side.propagator:
            marks[names[0]] = list((probe.T @ side.propagator(1e-3 * task.span, probe)).ravel())
        elif side.constant and names[0] not in probed and isinstance(A := side.pencil(task.start).A, Known):
            marks[names[0]] = str(A.checksum())
        else:
            marks[names[0]] = list(np.ravel([probe.T @ (side.pencil(t).A @ probe) for t in times]))
    X = LowRank(left, 1 / max(form.shape), None if form.symmetric else right)
    for index, term in enumerate(form.terms):
        name = NAMES.get(type(term).__name__, "a noise term")
        if isinstance(term, EntrywiseTerm):
            samples = [term.sample(t).sum(axis=1) for t in times]
        else:
            samples = [left.T @ term.apply(t, X, right) for t in times]
        marks[f"{name} (term {index + 1})"] = list(np.ravel(samples))
    marks["the initial or terminal value"] = list((left.T @ (form.X0 @ right)).ravel())
    return marks


def first_difference(stored: Fingerprint, current: Fingerprint) -> str:
    """The name of the first entry in which two fingerprints differ, or ""."""
    for name, mark in current.items():
        old = stored.get(name)
        if isinstance(mark, str) or not isinstance(old, list) or len(old) != len(mark):
            if old != mark:
                return name
        elif np.abs(np.subtract(old, mark)).max() > 1e-10 * np.abs(mark).max():
            return name
    return ""
