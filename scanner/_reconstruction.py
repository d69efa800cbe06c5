"""From scans to results, a frequency at a time, on as many cores or machines as there are."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import recon
from scanner._errors import InputError, RunError
from scanner._result import Result
from scanner._scan import Scan, at_columns, frequency_index
from scanner._spectrum import default_frequencies_hz
from scanner._units import SPEED_OF_LIGHT_M_S, hertz

if TYPE_CHECKING:
    from recon import Board, Mesh

_FEWEST_WORTH_PROCESSES = 4
_IN_FLIGHT_PER_WORKER = 2
_IDLE_WORKER_S = 10  # after which one ends, also if its parent was killed
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
_Key = TypeVar("_Key")


@dataclass(frozen=True)
class Recipe:
    """How to reconstruct."""

    method: str
    options: recon.Options
    frequencies_hz: Iterable[float] | None = None
    board: "Board | None" = None
    mesh: "Callable[[float], Mesh] | None" = None  # for a wavelength in metres

    def for_scan(self, scan: Scan) -> "Order":
        if self.method not in recon.METHODS:
            raise InputError(f"{self.method!r} is not a method. Choose from {', '.join(recon.METHODS)}.")
        if not scan.done:
            raise InputError(f"{scan.name} has no readings yet. Go on with nfscan resume.")
        wanted_hz = default_frequencies_hz(scan) if self.frequencies_hz is None else self.frequencies_hz
        columns = sorted({frequency_index(scan.frequencies_hz, frequency_hz) for frequency_hz in wanted_hz})
        if not columns:
            raise InputError("No frequency was chosen. Give at least one, or leave the choice out.")
        options = self.options
        if options.source_box_m is None and (box_m := scan.record.get("box_m")):
            options = replace(options, source_box_m=tuple(map(tuple, box_m)))  # type: ignore[arg-type]
        used = scan if len(columns) == len(scan.frequencies_hz) else at_columns(scan, columns)
        mesh = self.mesh(SPEED_OF_LIGHT_M_S / used.frequencies_hz[-1]) if self.mesh else None
        return Order(replace(used, raw=None), self.method, options, self.board, mesh)


@dataclass(frozen=True)
class Order:
    """A recipe for one scan, which holds only the frequencies to do."""

    scan: Scan
    method: str
    options: recon.Options
    board: "Board | None"
    mesh: "Mesh | None"

    def tasks(self) -> Iterator["_Task"]:
        scan = self.scan
        for frequency_hz in scan.frequencies_hz:
            samples = scan.pair_samples(frequency_hz) if scan.pairs else scan.samples(frequency_hz)
            yield _Task(scan.name, samples, self.method, self.options, self.board, self.mesh)


@dataclass(frozen=True)
class _Task:
    name: str
    samples: recon.Samples | recon.Pairs
    method: str
    options: recon.Options
    board: "Board | None"
    mesh: "Mesh | None"


def _solve(task: _Task) -> recon.Reconstruction:
    try:
        return recon.reconstruct(task.samples, task.method, task.options, board=task.board, mesh=task.mesh)
    except recon.ReconstructionError as error:
        raise InputError(f"Cannot reconstruct {task.name} at {hertz(task.samples.frequency_hz)}: {error}") from None
    except MemoryError:
        raise RunError("The memory ran out. Choose a coarser source step, or the method fourier.") from None


@dataclass(frozen=True)
class Workers:
    executor: Executor | None = None  # None works in this process
    count: int = 1
    will_be_killed: bool = False  # loky then fails what is left, and trips over cancelled futures

    def solve(self, orders: Iterable[tuple[_Key, Order]]) -> Iterator[tuple[_Key, Order, recon.Reconstruction]]:
        """In order. Only a few tasks are under way at once, so memory does not grow with their number."""
        tasks = ((key, order, task) for key, order in orders for task in order.tasks())
        if self.executor is None:
            yield from ((key, order, _solve(task)) for key, order, task in tasks)
            return
        waiting: deque[tuple[_Key, Order, Future[recon.Reconstruction]]] = deque()
        try:
            while True:
                while len(waiting) <= _IN_FLIGHT_PER_WORKER * self.count and (entry := next(tasks, None)):
                    waiting.append((*entry[:2], self.executor.submit(_solve, entry[2])))
                if not waiting:
                    return
                key, order, future = waiting.popleft()
                yield key, order, future.result()
        except (BrokenExecutor, CancelledError) as error:
            raise RunError(
                f"A worker was lost ({type(error).__name__}). If memory ran out, use fewer: --workers 1."
            ) from error
        finally:
            for *_, future in () if self.will_be_killed else waiting:
                future.cancel()


@contextmanager
def local_workers(tasks: int, count: int | None = None) -> Iterator[Workers]:
    """Processes of one thread each, unless there are too few tasks to repay starting them."""
    import loky

    if count is None:
        count = loky.cpu_count() if tasks >= _FEWEST_WORTH_PROCESSES else 1
    if (count := min(count, tasks)) < 2:
        yield Workers()
        return
    # Unlike the standard library's, these processes need no `if __name__ == "__main__"` in the caller's script.
    executor = loky.ProcessPoolExecutor(count, timeout=_IDLE_WORKER_S, env=ONE_THREAD)
    try:
        yield Workers(executor, count, will_be_killed=True)
    finally:
        executor.shutdown(kill_workers=True)


@contextmanager
def cluster_workers(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError('--scheduler needs Dask. In the nfscan folder, run: pip install ".[dask]"') from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(
            f"No Dask scheduler answers at {address}: {error}. Check the address, and that it runs."
        ) from None
    with client:
        if not (threads := sum(client.nthreads().values())):
            raise RunError(f"The Dask scheduler at {address} has no workers. Start some: dask worker {address}")
        try:
            yield Workers(client.get_executor(pure=False), threads)
        except (KilledWorker, ImportError, ConnectionError) as error:
            raise RunError(
                f"The cluster failed: {error}. Check that its workers have this nfscan and enough memory."
            ) from error


def result_of(order: Order, workers: Workers, progress: Callable[[int, int], None] | None = None) -> Result:
    found = []
    for _, _, reconstruction in workers.solve([(None, order)]):
        found.append(reconstruction)
        if progress:
            progress(len(found), len(order.scan.frequencies_hz))
    return Result(scan=order.scan, options=order.options, reconstructions=tuple(found))


def reconstruct(
    scan: Scan,
    method: str = "auto",
    options: recon.Options | None = None,
    *,
    frequencies_hz: Iterable[float] | None = None,
    board: "Board | None" = None,
    mesh: "Mesh | None" = None,
    executor: Executor | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Find the sources at every frequency of the scan, or at those given. Flagged readings are left out.

    Of a whole spectrum without phase, only the strongest lines are taken. `board` is for the method traces, and `mesh`
    for surface. Frequencies go to `executor`, or else to local processes; `progress(done, total)` follows each.
    """
    order = Recipe(
        method, options or recon.Options(), frequencies_hz, board, (lambda _: mesh) if mesh else None
    ).for_scan(scan)
    if executor:
        return result_of(order, Workers(executor, 4 * (os.cpu_count() or 1)), progress)
    with local_workers(len(order.scan.frequencies_hz)) as workers:
        return result_of(order, workers, progress)
