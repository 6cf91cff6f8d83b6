"""Long work: a text progress bar that stays away from short jobs, and running many jobs."""

import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from contextvars import ContextVar
from types import TracebackType
from typing import Any, TypeVar

from qlib import validate

T = TypeVar("T")
_QUIET_SECONDS = 2.0
_CHOICE: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing(show: bool | None) -> Iterator[None]:
    """Make a choice for all the bars within that are not given one of their own."""
    token = _CHOICE.set(show if show is None else validate.flag("progress", show))
    try:
        yield
    finally:
        _CHOICE.reset(token)


class Progress:
    """A bar on standard error, used as a context manager.

    Parameters
    ----------
    label
        What is running.
    show
        ``True`` or ``False``; with ``None`` the bar appears once the job has run for 2 seconds.
    """

    def __init__(self, label: str, show: bool | None = None) -> None:
        self._label, self._drawn = label, -1
        show = _CHOICE.get() if show is None else validate.flag("progress", show)
        delay = _QUIET_SECONDS if show is None else 0 if show else float("inf")
        self._due = time.monotonic() + delay

    def __enter__(self) -> "Progress":
        return self

    def update(self, fraction: float) -> None:
        """Show that ``fraction`` of the job is done."""
        percent = int(100 * min(fraction, 1))
        if percent != self._drawn and time.monotonic() >= self._due:
            self._drawn = percent
            bar = "#" * (percent // 4)
            print(f"\r{self._label} [{bar:<25}] {percent:3}%", end="", file=sys.stderr, flush=True)

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        if self._drawn >= 0:
            print(file=sys.stderr)


def _run_one(ticket: str, work: Callable[..., T], job: tuple[Any, ...]) -> T:
    """Do a job. Dask runs equal calls only once, so a ticket makes each call different."""
    return work(*job)


def run_all(
    work: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    executor: Executor | None,
    label: str,
    show: bool | None,
) -> list[T]:
    """Return ``work(*job)`` for each job, in order, computed here or on ``executor``."""
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures executor (for Dask, client.get_executor()), "
            f"not {executor!r}"
        )
    with Progress(label, show) as bar:
        if executor is None:
            results = []
            for job in jobs:
                results.append(work(*job))
                bar.update(len(results) / len(jobs))
            return results
        futures = [executor.submit(_run_one, uuid.uuid4().hex, work, job) for job in jobs]
        try:
            for done, _ in enumerate(as_completed(futures), 1):
                bar.update(done / len(jobs))
        finally:  # after an interrupt, leave nothing queued
            for future in futures:
                future.cancel()
        return [future.result() for future in futures]
