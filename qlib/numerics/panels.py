"""Gauss-Legendre quadrature on panels that shrink towards a difficult point."""

import numpy as np


def graded_rule(length: float, first: float, widest: float, order: int) -> tuple[np.ndarray, ...]:
    """Return nodes and weights on ``[0, length]``, with a row of ``order`` for each panel.

    The panels start with the width ``first`` at 0, and double until they are ``widest``.
    """
    edges = [0.0]
    while edges[-1] < length:
        edges.append(min(length, edges[-1] + min(widest, max(first, edges[-1]))))
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return np.array(edges[:-1])[:, None] + half * (1 + nodes), half * weights
