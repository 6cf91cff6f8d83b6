"""Lindley's recursion."""

import numpy as np


class Server:
    """One server that takes jobs in order of arrival, an array of them at a time."""

    def __init__(self) -> None:
        self._free = 0.0  # when the last job so far leaves

    def serve(self, came: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return when each job starts and when it leaves.

        The recursion is ``left[k] = max(came[k], left[k - 1]) + work[k]``. Unrolled, it says that
        job ``k`` leaves after all work so far and all the idle time before it, and that idle
        time is a running maximum.
        """
        worked = np.cumsum(work)
        idled = np.maximum.accumulate(np.maximum(came - (worked - work), self._free))
        free = np.append(self._free, worked + idled)
        self._free = free[-1]
        start = np.maximum(came, free[:-1])
        return start, start + work
