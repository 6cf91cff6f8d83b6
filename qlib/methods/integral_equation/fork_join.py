"""Two fork-join servers with general service, as Fredholm equations on the imaginary axis."""

from typing import Any

import numpy as np

from qlib import validate
from qlib.errors import LimitError
from qlib.methods.shared.fork_join_equation import WorkKernel, general_obstacle
from qlib.methods.shared.fork_join_times import TIMES, settle_times
from qlib.models.fork_join import ForkJoin
from qlib.numerics.boundary import DiskSeries, doublings, null_vector
from qlib.registry import method
from qlib.solution import Result


@method(
    "integral_equation",
    ForkJoin,
    rank=37,
    obstacle=general_obstacle,
    scope="two servers, general service; times and marginals",
    gives=TIMES,
)
def integral_equation(model: ForkJoin, *, tol: float = 1e-10, max_unknowns: int = 1200) -> Result:
    """Find the joint workloads through the kernel's zeros over the two imaginary axes.

    For each imaginary ``s`` the kernel has one zero ``t`` in the right half-plane. There
    ``g0(s)`` is a multiple of ``g1(t)``, which is a Cauchy integral of ``g1`` over the axis. With
    its mirror image this is a Fredholm system, solved by least squares in rational functions.

    Parameters
    ----------
    model
        Two stable servers, with or without solo jobs.
    tol
        Error allowed, relative to the mean sojourn time. A constant service time makes the
        transforms oscillate, and allows about six digits.
    max_unknowns
        The most coefficients in the two expansions together.

    Returns
    -------
    Result
        With `ForkJoinDetails`. Of the queue lengths, only the marginals are given.

    References
    ----------
    Adan, Boxma and Resing (2001), section 2.4, after De Klein.
    """
    max_unknowns = validate.integer("max_unknowns", max_unknowns, 1)
    kernel = WorkKernel(model)
    per_round = sum(len(kernel.basis(i, 1)[0]) for i in (0, 1))
    if max_unknowns < 4 * per_round:
        raise LimitError(f"this model needs {4 * per_round} unknowns or more: raise max_unknowns")

    def attempt(rounds: int) -> tuple[list[DiskSeries], Any]:
        (first, up), (second, down) = kernel.basis(0, rounds), kernel.basis(1, rounds)
        s, t = np.hstack([kernel.zeros(0, up), kernel.zeros(1, -down)])
        size = (abs(t) * kernel.idle[1] + abs(s) * kernel.idle[0]) / kernel.weights(s)
        rows = np.hstack(
            [
                (t / size)[:, None] * first.matrix(kernel.offsets(s)),
                (s / size)[:, None] * second.matrix(kernel.offsets(t)),
            ]
        )
        # Every basis function is 1 at 0, where g0 and g1 are probabilities of an idle server.
        c, _ = null_vector(rows, np.repeat(0.5 / kernel.idle[::-1], [len(first), len(second)]))
        return [first.series(c[: len(first)]), second.series(c[len(first) :])], (s, t)

    return settle_times(
        kernel, attempt, doublings(4, max_unknowns // per_round), tol, "max_unknowns"
    )
