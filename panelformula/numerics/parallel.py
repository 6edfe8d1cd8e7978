"""The one parallel map, behind simulations, the bootstrap, permutations and backtests."""

from __future__ import annotations

import functools
import math
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from panelformula.errors import (
    EstimationError,
    InferenceWarning,
    PanelError,
    PanelWarning,
    warn,
)
from panelformula.numerics.arguments import check_integer

Value = TypeVar("Value")

_SECONDS_BEFORE_BAR = 2
_BATCHES_PER_WORKER = 25
_LARGEST_FAILED_SHARE = 0.2
_ALWAYS = ("always", None, PanelWarning, None, 0)  # the filter that `_route_warnings` puts first
_inside_replication: ContextVar[bool] = ContextVar("inside_replication", default=False)
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


@dataclass(frozen=True)
class Replication(Generic[Value]):
    """One call's outcome: its value or its error, and our warnings on the way."""

    index: int
    value: Value | None
    error: str | None
    warnings: tuple[str, ...]


def parallel_map(
    task: Callable[[np.random.Generator], Value],
    count: int,
    *,
    seed: int,
    n_jobs: int | None = None,
    label: str = "replications",
    catch: tuple[type[Exception], ...] = (Exception,),
) -> list[Replication[Value]]:
    """Call ``task`` ``count`` times, each with its own random stream and one BLAS thread.

    Stream j depends only on ``seed`` and j, so the numbers are the same for any number of
    workers. ``n_jobs=None`` follows ``joblib.parallel_config``. An interrupt returns the
    replications that have finished, in order; callers see it from the list's length.
    """
    seeded = functools.partial(_with_stream, task, check_integer("seed", seed))
    return indexed_map(seeded, count, n_jobs=n_jobs, label=label, catch=catch)


def indexed_map(
    task: Callable[[int], Value],
    count: int,
    *,
    n_jobs: int | None,
    label: str,
    catch: tuple[type[Exception], ...],
) -> list[Replication[Value]]:
    """Call ``task`` with 0, 1, ..., ``count`` − 1, in the way of `parallel_map`."""
    from joblib import effective_n_jobs
    from tqdm import tqdm

    if n_jobs not in (None, -1):
        check_integer("n_jobs, unless -1 for all cores,", n_jobs, minimum=1)
    nested = _inside_replication.get()
    workers = 1 if nested else effective_n_jobs(n_jobs)
    size = 1 if workers == 1 else math.ceil(count / (workers * _BATCHES_PER_WORKER))
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    run = functools.partial(_run_batch, task, catch)

    finished: list[Replication[Value]] = []
    hidden = nested or not (_is_terminal() or "ipykernel" in sys.modules)
    progress = tqdm(total=count, desc=label, delay=_SECONDS_BEFORE_BAR, disable=hidden, leave=False)
    # Workers that are threads change the whole process, so this thread puts it back last.
    with progress as bar, _listening, single_thread():
        try:
            for output in map(run, batches) if workers == 1 else _spread(run, batches, n_jobs):
                finished += output
                bar.update(len(output))
        except KeyboardInterrupt:
            if nested:
                raise
    return sorted(finished, key=lambda replication: replication.index)


def resample(
    task: Callable[[np.random.Generator], Value],
    count: int,
    *,
    seed: int,
    n_jobs: int | None = None,
    label: str,
) -> list[Value]:
    """Return the values of bootstrap or permutation draws, and warn of any that failed."""
    check_integer("replications", count, minimum=2)
    catch = (PanelError, np.linalg.LinAlgError)
    draws = parallel_map(task, count, seed=seed, n_jobs=n_jobs, label=label, catch=catch)
    if len(draws) < count:
        raise KeyboardInterrupt
    errors = [draw.error for draw in draws if draw.error is not None]
    if errors:
        message = f"{len(errors)} of {count} {label} draws failed, the first with: {errors[0]}"
        if len(errors) > _LARGEST_FAILED_SHARE * count:
            raise EstimationError(message)
        warn(f"{message} They are left out.", InferenceWarning)
    return [draw.value for draw in draws if draw.value is not None]


def _spread(
    run: Callable[[range], Value], batches: list[range], n_jobs: int | None
) -> Iterator[Value]:
    """Yield each batch's output as it comes back from joblib's current backend."""
    import cloudpickle
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import get_active_backend

    if get_active_backend()[0].supports_return_generator:
        pool = Parallel(n_jobs=n_jobs, batch_size=1, return_as="generator_unordered")
        yield from pool(delayed(run)(batch) for batch in batches)
        return
    # The multiprocessing backend returns whole lists only, and cannot pickle a lambda itself.
    packed, width = cloudpickle.dumps(run), effective_n_jobs(n_jobs)
    with Parallel(n_jobs=n_jobs, batch_size=1) as pool:
        for first in range(0, len(batches), width):
            yield from pool(delayed(_unpack)(packed, part) for part in batches[first:][:width])


def _unpack(packed: bytes, batch: range) -> Any:
    return pickle.loads(packed)(batch)


def _with_stream(task: Callable[[np.random.Generator], Value], seed: int, index: int) -> Value:
    return task(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,))))


def _run_batch(
    task: Callable[[int], Value], catch: tuple[type[Exception], ...], indices: range
) -> list[Replication[Value]]:
    outcomes = []
    with _holding(_inside_replication, True), single_thread():
        for index in indices:
            value, error = None, None
            with listen() as heard:
                try:
                    value = task(index)
                except catch as failure:
                    error = f"{type(failure).__name__}: {failure}"
            outcomes.append(Replication(index, value, error, tuple(dict.fromkeys(heard))))
    return outcomes


@contextmanager
def listen() -> Iterator[list[str]]:
    """Collect this thread's warnings, as "Category: message", instead of showing them."""
    heard: list[str] = []
    with _listening, _holding(_heard, heard), ExitStack() as stack:
        # Code that runs inside another listener may have silenced the warnings again.
        is_routed = warnings.showwarning.__module__ == __name__
        if not is_routed or warnings.filters[:1] != [_ALWAYS]:
            stack.enter_context(_route_warnings())
        yield heard


def single_thread() -> Any:
    """Return a context in which BLAS runs on one thread."""
    return _thread_controller().limit(limits=1, user_api="blas")


@contextmanager
def _holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class _ProcessWide(AbstractContextManager[None]):
    """A setting of the whole process, made by the first thread in and undone by the last out.

    If each thread saved and restored it, the last to leave could restore another's change.
    """

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting, self._undo = setting, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._undo.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *failure: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._undo.close()


@contextmanager
def _route_warnings() -> Iterator[None]:
    """Send each warning to its own thread's listener, or show it if that thread has none."""
    show = warnings.showwarning

    def route(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if (heard := _heard.get()) is None:
            show(message, category, *where, **more)
        else:
            heard.append(f"{category.__name__}: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", PanelWarning)
        warnings.simplefilter("always", append=True)
        warnings.showwarning = route
        yield


_listening = _ProcessWide(_route_warnings)


@functools.cache
def _thread_controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
