"""Refuse a problem that cannot fit in memory, before it is allocated."""

from __future__ import annotations

from hpclr.errors import InputError
from hpclr.parallel.limits import memory_share
from hpclr.parallel.team import Team

ALWAYS_FITS = 1e8  # bytes; smaller needs are not checked, which saves a reduction


def memory_per_rank(team: Team) -> float:
    """Collective. The bytes available to the rank that has least."""
    return -team.max(-memory_share(team.sharers).size)


def require_memory(team: Team, total_bytes: float, what: str) -> None:
    """Collective. Refuse `what` if `total_bytes`, spread evenly over the ranks, cannot fit."""
    if total_bytes >= ALWAYS_FITS and total_bytes > memory_per_rank(team) * team.size:
        size, limit = _least(team)
        raise InputError(
            f"{what} needs at least {_gigabytes(total_bytes)}, but this job has {_gigabytes(size * team.size)}{limit}; "
            f"{'raise that limit, or ' if limit else ''}use more nodes or a smaller problem"
        )


def require_memory_on_each_rank(team: Team, rank_bytes: float, what: str) -> None:
    """Collective. As `require_memory`, for outputs that every rank holds in full, so that more nodes do not help."""
    if rank_bytes >= ALWAYS_FITS and rank_bytes > memory_per_rank(team):
        size, limit = _least(team)
        raise InputError(
            f"{what} needs at least {_gigabytes(rank_bytes)} on each rank, but a rank has {_gigabytes(size)}{limit}; "
            "ask for fewer times"
        )


def _least(team: Team) -> tuple[float, str]:
    size, limit = min(team.gather(memory_share(team.sharers)))
    return size, limit and f" under {limit}"


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{1 if size >= 1e9 else 2}f} GB"
