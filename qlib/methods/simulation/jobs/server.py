"""Lindley's recursion."""

import numpy as np


class Server:
    """One server that takes jobs in order of arrival, an array of them at a time.

    With a row of work for each, it stands for several servers that get the same arrivals.
    """

    def __init__(self) -> None:
        self._free: np.ndarray | float = 0.0  # when the last job so far leaves

    def serve(self, came: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return when each job starts and when it leaves.

        The recursion is ``left[k] = max(came[k], left[k - 1]) + work[k]``. Unrolled, it says that
        job ``k`` leaves after all work so far and all the idle time before it, and that idle
        time is a running maximum.
        """
        worked = np.cumsum(work, axis=-1)
        idled = np.maximum.accumulate(np.maximum(came - (worked - work), self._free), axis=-1)
        at_first = np.broadcast_to(self._free, (*work.shape[:-1], 1))
        free = np.concatenate([at_first, worked + idled], axis=-1)
        self._free = free[..., -1:]
        start = np.maximum(came, free[..., :-1])
        return start, start + work
