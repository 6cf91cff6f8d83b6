"""Strips by spectral expansion: above the boundary, a sum of terms ``C * y * x**n``."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from qlib import validate
from qlib.errors import MethodError
from qlib.laws.strip import StripLaw
from qlib.methods.shared.strip_balance import strip_checks
from qlib.methods.shared.strip_boundary import boundary_probabilities, solve_and_judge, strip_method
from qlib.methods.spectral.linear_rates import Units
from qlib.models.blocks import Blocks, StripModel
from qlib.numerics.generators import absorption
from qlib.numerics.subspaces import companion, smallest_subspace
from qlib.registry import require_stable
from qlib.solution import Result


@dataclass(frozen=True)
class Expansion:
    """Level ``first + n`` has the probabilities ``coefficients @ step**n @ vectors``.

    Attributes
    ----------
    factors
        The roots ``x`` of ``det(up + x local + x**2 down + ...)`` inside the unit circle.
        Unless they are ``reduced``, they can be far off when the basis is ``"schur"``.
    basis
        With ``"eigenvectors"``, ``step`` is ``diag(factors)`` and the expansion is a plain sum of
        geometric terms. With ``"schur"`` it is triangular but for blocks of two, which also
        yields the terms ``n * x**n`` of a repeated factor.
    reduced
        Whether the factors come from the Adan-Resing reduction.
    first
        The first level above the boundary.
    R
        The rate matrix ``inv(vectors) @ step @ vectors``.
    """

    factors: np.ndarray
    basis: str
    reduced: bool
    first: int
    coefficients: np.ndarray = field(repr=False)
    step: np.ndarray = field(repr=False)
    vectors: np.ndarray = field(repr=False)
    R: np.ndarray = field(repr=False)


def _schur(blocks: Blocks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the factors, and the step and vectors of a Schur basis, for any blocks."""
    down, local, up = blocks.bulk
    terms, size = np.array([up, local, *down]), len(up)
    # The columns of a closed class sum to (1 - x) times a polynomial. Putting that in place of
    # one of them removes the root 1, which in heavy traffic would blur the largest factor.
    sums = terms @ absorption(blocks.phase_rates, blocks.classes)
    quotient = np.concatenate([sums[:1], -np.cumsum(sums[:1:-1], axis=0)[::-1], 0 * sums[:1]])
    terms[:, :, [states[local.diagonal()[states].argmin()] for states in blocks.classes]] = quotient
    unit = blocks.load or 1.0  # in light traffic the factors are small, and need their digits too
    scaled = [unit**k * term.T for k, term in enumerate(terms)]
    values, basis, step = smallest_subspace(*companion(scaled), size)
    return unit * values[:size], unit * step.T, basis[:size].T


def _expand(blocks: Blocks, basis: str) -> tuple[StripLaw, Expansion]:
    units = Units.find(blocks.bulk)
    if units and basis == "eigenvectors":
        factors = units.factors()
        step, vectors = (
            np.diag(factors),
            np.array([*map(units.vector, range(len(factors)), factors)]),
        )
    else:
        factors, step, vectors = _schur(blocks)
        if basis == "eigenvectors":
            factors, columns = np.linalg.eig(step.T)
            step, vectors = np.diag(factors), columns.T @ vectors
    if abs(factors).max() >= 1:
        raise np.linalg.LinAlgError("rounding has moved a factor out of the unit disk")
    if basis == "eigenvectors":
        vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    if np.linalg.matrix_rank(vectors, rtol=1e-13) < len(vectors):
        raise np.linalg.LinAlgError(
            "the eigenvectors are dependent to working precision, as they can be when a factor "
            "is repeated or there are many phases"
        )
    # The coefficients are p @ inv(vectors) for the first level p. Put that in the boundary's
    # equations, where the expansion appears as the flow that comes down from above.
    flows = [np.zeros(vectors.shape)]
    for block in blocks.bulk.down[::-1]:
        flows.insert(0, step @ (vectors @ block + flows[0]))
    returns = [np.linalg.solve(vectors, flow).real for flow in flows[:-1]]
    *head, first = boundary_probabilities(blocks, returns)
    law = StripLaw(head, np.linalg.solve(vectors.T, first), step, vectors, abs(factors).max())
    rate = np.linalg.solve(vectors, step @ vectors).real
    factors = units.factors() if units and basis == "schur" else factors
    return law, Expansion(factors, basis, bool(units), len(head), law.start, step, vectors, rate)


def spectral_factors(
    model: StripModel, *, max_phases: int = 2000, max_boundary: int = 1_000_000
) -> np.ndarray:
    """Return the geometric factors of a strip, smallest first, without solving it.

    They are the eigenvalues of R, and the last is the rate at which the tail decays. For rates
    linear in the phase each is the real root of its own equation, and is accurate for any number
    of phases. Otherwise they come from an eigenvalue routine, and can be ill-conditioned.

    Parameters
    ----------
    model
        A stable model on a strip.
    max_phases
        The most phases, multiplied by the length of the longest jump down.
    max_boundary
        The most states in the boundary levels.

    Examples
    --------
    >>> import qlib
    >>> farm = qlib.UnreliableServers(
    ...     arrival_rate=3, service_rate=1, servers=5, failure_rate=0.1, repair_rate=0.4
    ... )
    >>> spectral_factors(farm).shape
    (6,)
    """
    if not isinstance(model, StripModel):
        raise TypeError(f"model must be a model on a strip, such as Strip(...), not {model!r}")
    require_stable(model)
    blocks = model.blocks_within(max_phases, max_boundary)
    units = Units.find(blocks.bulk)
    factors = units.factors() if units else np.real_if_close(_schur(blocks)[0])
    return factors[np.lexsort((factors.real, abs(factors).round(12)))]


@strip_method("spectral", rank=21)
def spectral(
    model: StripModel,
    *,
    tol: float = 1e-10,
    basis: str = "auto",
    max_phases: int = 300,
    max_boundary: int = 100_000,
) -> Result:
    """Solve a strip by expanding its levels in the solutions of a difference equation.

    Parameters
    ----------
    model
        Any stable model on a strip. Rates linear in the phase are recognised and exploited.
    tol
        Error allowed, relative to the mean.
    basis
        ``"eigenvectors"`` or ``"schur"``; see `Expansion`. By default the first, unless they are
        so nearly dependent that ``tol`` is missed.
    max_phases
        The most phases, multiplied by the length of the longest jump down. For the factors
        alone, `spectral_factors` is much cheaper.
    max_boundary
        The most states in the boundary levels.

    Returns
    -------
    Result
        With `Expansion`.

    References
    ----------
    Adan, Boxma and Resing (2001), section 4.2, method 3 and Remark 4.1.
    """
    validate.choice("basis", basis, ["auto", "eigenvectors", "schur"])
    blocks = model.blocks_within(max_phases, max_boundary)
    advice = "The expansion is ill-conditioned; matrix_geometric does not need it."
    results = []
    for attempt in ["eigenvectors", "schur"] if basis == "auto" else [basis]:
        try:
            law, error, details = solve_and_judge(partial(_expand, basis=attempt), blocks)
        except np.linalg.LinAlgError as failure:
            reason = str(failure)
            continue
        checks = strip_checks(blocks, law, error)
        results.append(Result(law, error, details, advice=advice, checks=checks))
        if error <= tol * law.mean()[0]:
            break
    if not results:
        raise MethodError(f"spectral failed: {reason}. {advice}")
    return min(results, key=lambda result: np.nan_to_num(result.error, nan=np.inf))
