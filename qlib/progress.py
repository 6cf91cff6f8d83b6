"""A text progress bar that stays away from short jobs."""

import sys
import time
from types import TracebackType

_QUIET_SECONDS = 2.0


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
