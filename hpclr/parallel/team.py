"""The ranks that solve one problem together: reductions, agreed decisions and agreed failures."""

from __future__ import annotations

import contextlib
import functools
import pickle
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hpclr.errors import Error, explanation, is_out_of_memory
from hpclr.parallel import messages, profile
from hpclr.parallel.limits import Sharers, allowed_cores, shared_resources
from hpclr.parallel.runtime import MPI, PETSc
from hpclr.parallel.startup import note_all_ranks_run_petsc
from hpclr.parallel.threads import borrowing, lendable_threads, thread_limit

T = TypeVar("T")
Comm: TypeAlias = MPI.Comm | PETSc.Comm | None  # None stands for all ranks

PATIENCE = 5.0  # seconds that a failed rank waits for the others before it aborts the job
SHARED_FROM, MOST_THREADS = 200, 8  # the order of dense matrices from which a second thread pays; more bring little
NAP = 1e-4  # seconds for which a rank that lends its core sleeps at a time


class Team:
    """The ranks of one solve, with a private duplicate of their communicator. All methods are collective.

    Duplicating is collective too, so it is put off until the first message: a rank that works alone waits for no other.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.rank: int = comm.rank
        self.size: int = comm.size
        self._source = comm
        self._copies: list[MPI.Comm] = []  # the last carries the data; the others are retired
        self._working = False
        self.dense_order = 0  # of the matrices that `on_root` now works on; the same on all ranks
        self._mark = object()  # set on an exception that all ranks of this team have raised
        self._parts: dict[tuple[int, ...], Team] = {}

    def connect(self) -> None:
        if not self._copies:
            self._copies.append(self._source.Dup())
            self._source = self._failures = self._source.Dup()
            if self.size == MPI.COMM_WORLD.size:
                note_all_ranks_run_petsc()

    @property
    def comm(self) -> MPI.Comm:
        self.connect()
        return self._copies[-1]

    def has_ranks_of(self, comm: MPI.Comm) -> bool:
        """True if `comm` has the same ranks in the same order. Not collective."""
        return MPI.Comm.Compare(comm, self._source) in (MPI.IDENT, MPI.CONGRUENT)

    @classmethod
    def of(cls, comm: Comm = None) -> Team:
        """The one team for the ranks of `comm` (an mpi4py or a PETSc communicator; default: all ranks)."""
        if comm is None:
            comm = MPI.COMM_WORLD
        if isinstance(comm, PETSc.Comm):
            comm = comm.tompi4py()
        for team in _teams:
            if team.has_ranks_of(comm):
                return team
        _teams.append(team := cls(comm))
        team.connect()  # now, as the owner of `comm` may free it
        return team

    def split(self, colour: int) -> Team:
        comm = self.comm.Split(colour, self.rank)
        team = Team.of(comm)
        comm.Free()
        self._parts[tuple(self.gather(colour))] = team  # in the same order on all ranks
        return team

    @functools.cached_property
    def sharers(self) -> Sharers:
        """How many ranks share this node, and each of its cores and cgroups."""
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        counts = Counter(resource for own in node.allgather(shared_resources()) for resource in own)
        node.Free()
        return counts

    @functools.cached_property
    def _spare_cores(self) -> tuple[set[int], int]:
        """The cores of the ranks on rank 0's node, and how many threads they have room for."""
        sharers, node = self.sharers, self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        cores, threads = zip(*node.allgather((allowed_cores(), lendable_threads(sharers))), strict=True)
        node.Free()
        return self.agree((set().union(*cores), min(int(sum(threads) + 1e-9), MOST_THREADS)))

    @contextlib.contextmanager
    def lending_cores(self) -> Iterator[None]:
        """For a block in which only rank 0 works. At a large `dense_order`, its BLAS gets the cores of the others."""
        if not (self.dense_order >= SHARED_FROM and self.size > 1 and self._spare_cores[1] > 1):
            yield
            return
        try:
            with borrowing(*self._spare_cores) if self.rank == 0 else contextlib.nullcontext():
                yield
        finally:
            with profile.REDUCE:
                request = self.comm.Ibarrier()
                while self.rank and not request.Test():  # MPI's own waiting would keep the core busy
                    time.sleep(NAP)
                request.Wait()

    def _reduce(self, values: ArrayLike, operation: MPI.Op) -> Any:
        result = np.array(values, dtype=float, order="C")
        with profile.REDUCE:
            if self.size > 1:
                for part in messages.parts(result.reshape(-1)):
                    self.comm.Allreduce(MPI.IN_PLACE, part, op=operation)
        return result if result.ndim else float(result)

    def sum(self, values: ArrayLike) -> Any:
        return self._reduce(values, MPI.SUM)

    def max(self, values: ArrayLike) -> Any:
        return self._reduce(values, MPI.MAX)

    def any(self, flag: object) -> bool:
        return self.max(bool(flag)) > 0

    def gather(self, value: T) -> list[T]:
        with profile.REDUCE:
            return messages.gather(self.comm, value) if self.size > 1 else [value]

    def collect(self, value: T) -> list[T]:
        """As `gather`, but only rank 0 gets the list."""
        return messages.collect(self.comm, value) if self.size > 1 else [value]

    def agree(self, value: T) -> T:
        """Rank 0's value, so that a branch on it is the same everywhere."""
        with profile.REDUCE:
            return messages.broadcast(self.comm, value) if self.size > 1 else value

    def on_root(self, function: Callable[..., T], *arguments: object) -> T:
        """Call `function` on rank 0 only and share its value or its exception, as different CPUs round differently."""
        value: Any = None
        failure = None
        with self.lending_cores():
            if self.rank == 0:
                try:
                    with profile.SMALL:
                        value = function(*arguments)
                except Exception as error:
                    failure = error
        value, shared = self.agree((value, failure and _portable(failure)))
        if shared:
            raise failure or shared
        return value

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank what the block raises on any.

        Ranks that wait in a collective call cannot be told, so after `PATIENCE` the failed rank aborts the job.
        """
        self.connect()
        failure = None
        try:
            yield
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            if self.size == 1 or getattr(error, "known_to", None) is self._mark:
                raise
            failure = error
        if self.size > 1:
            self._share(failure)

    def _share(self, failure: BaseException | None) -> None:
        first_failed = np.array([self.rank if failure else self.size])
        with profile.REDUCE:
            request = self._failures.Iallreduce(MPI.IN_PLACE, first_failed, op=MPI.MIN)
            # Later ranks wait longer, so that only the first of several reports.
            deadline = time.monotonic() + PATIENCE + 2 * np.log2(1 + self.rank)
            while failure and not request.Test():
                if time.monotonic() > deadline:
                    self.abort(failure)
                time.sleep(0.002)
            request.Wait()
        if first_failed[0] < self.size:
            shared = self._failures.bcast(failure and _portable(failure), root=int(first_failed[0]))
            error = failure if failure and str(failure) == str(shared) else shared
            if self._failures.allreduce(error is not failure):
                # Ranks that went on may have sent messages that nobody took. A later solve must not get them as data.
                self._copies.append(self._failures.Dup())
            vars(error).update(known_to=self._mark, is_echo=self.rank != first_failed[0])
            _silence_echoes()
            raise error

    def abort(self, failure: BaseException) -> None:
        if cause := explanation(failure):
            print(f"hpclr: error on rank {self.rank}: {cause}", file=sys.stderr)
        else:
            print(f"hpclr: rank {self.rank} failed:\n{''.join(traceback.format_exception(failure))}", file=sys.stderr)
        sys.stderr.flush()
        self.comm.Abort(getattr(failure, "exit_status", 1))

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """The context of every entry point: it shares failures, limits threads, and frees PETSc objects at the end."""
        if self._working:
            yield
            return
        sharers = self.sharers
        self._working = True
        try:
            # Overflow is detected from norms, on all ranks at once, and reported as an error.
            with self.together(), thread_limit(sharers), profile.OTHER, np.errstate(all="ignore"):
                yield
        finally:
            self._working, self.dense_order = False, 0
        self.collect_garbage()

    def collect_garbage(self) -> None:
        """Free the PETSc objects that Python has dropped. PETSc defers that to this call; 3.18 even on one rank."""
        for team in (self, *self._parts.values()):
            for comm in team._copies:
                PETSc.garbage_cleanup(PETSc.Comm(comm))


@functools.cache
def _silence_echoes() -> None:
    """If a script does not catch a shared failure, only the rank where it arose prints the traceback."""
    show = sys.excepthook
    sys.excepthook = lambda kind, error, trace: None if getattr(error, "is_echo", False) else show(kind, error, trace)


def _portable(error: BaseException) -> BaseException:
    """The exception, or a stand-in if it cannot be sent to other ranks."""
    if is_out_of_memory(error):  # PETSc's would lose the text that says so
        return MemoryError(str(error))
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return Error(str(error)) if isinstance(error, Error) else RuntimeError(f"{type(error).__name__}: {error}")


WORLD = Team(MPI.COMM_WORLD)
_teams = [WORLD]
