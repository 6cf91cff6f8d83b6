"""One cycle of a polling server, acting on the discrete Fourier transform of a distribution."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import fft

from qlib.distributions.complement import complement, elapsed
from qlib.methods.shared.visits import Visits
from qlib.numerics import EPS
from qlib.numerics.contour import circle
from qlib.numerics.removable import one_sided_quotient


class Grid:
    """Generating functions sampled on circles, one for each queue.

    A *table* holds ``p(n) * prod(radii**n)`` for the states below ``sizes``, and its *values* are
    the generating function on the grid. Arrivals then multiply the values, and a departure
    divides them by ``z[i]``. A queue that outgrows its size wraps round to 0.
    """

    def __init__(self, visits: Visits, sizes: Sequence[int], radii: np.ndarray) -> None:
        self.visits, self.sizes, self.radii, model = visits, tuple(sizes), radii, visits.model
        self._z = np.ix_(*(r * circle(k).conj() for r, k in zip(radii, sizes, strict=True)))
        u = [1 - z for z in self._z]
        self._exponent = np.asarray(sum(r * x for r, x in zip(visits.rates, u, strict=True)))
        self._moves = [1 - complement(time, self._exponent) for time in model.switchover_times]
        self._local = [(x, *visits.seen_from(i, u)) for i, x in enumerate(u)]
        # What one service multiplies by under a limit, and h_i under a branching rule.
        self._steps = [
            (1 - visits.serve(i, *local)) / self._z[i]
            if isinstance(rule, int)
            else 1 - visits.replace(i, *local)
            for i, (rule, local) in enumerate(zip(model.rules, self._local, strict=True))
        ]
        self.weights = [r ** -np.arange(k, dtype=float) for r, k in zip(radii, sizes, strict=True)]

    def total(self, table: np.ndarray, but: int | None = None) -> Any:
        """Return the probability in a table, or its (still scaled) marginal for one queue."""
        for i in reversed(range(table.ndim)):
            table = table if i == but else np.tensordot(table, self.weights[i], (i, 0))
        return table

    def _services(self, i: int, limit: int, values: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the values for visits that end now, and for those that begin a further service."""
        for served in range(limit):
            empty = values.mean(axis=i, keepdims=True)  # an average over a circle: z[i] = 0
            busy = values - empty
            yield empty, busy
            values = busy * self._steps[i]
            if served % 16 == 15 and abs(values).max() < EPS**2:
                return
        yield values, np.zeros((1,) * values.ndim)

    def service_pairs(self, i: int, table: np.ndarray) -> float:
        """Return ``E[K (K - 1)]`` for the services on a visit that begins with a table."""
        rule = self.visits.model.rules[i]
        if not isinstance(rule, int):
            return np.nan
        services = enumerate(self._services(i, rule, fft.fftn(table)))
        return sum(2 * k * self.total(self._table(busy)) for k, (_, busy) in services)

    def _coefficients(self, i: int, values: np.ndarray) -> list[np.ndarray]:
        """Return the coefficients of the powers of ``z[i] / radii[i]``, the highest first."""
        return list(np.expand_dims(np.moveaxis(fft.ifft(values, axis=i), i, 0), i + 1)[::-1])

    def _branching(self, i: int, values: np.ndarray) -> np.ndarray:
        """Return the values after a visit, by putting ``h_i`` in place of ``z[i]``."""
        h = self._steps[i] / self.radii[i]
        first, *rest = self._coefficients(i, values)
        result = first * np.ones(h.shape)
        for coefficient in rest:
            result *= h
            result += coefficient
        return result

    def _begun(self, i: int, values: np.ndarray) -> np.ndarray:
        """Return the sum over the service beginnings of a visit under a branching rule.

        It is ``z (V(z) - V(h)) / (z - serve(z))``, and synthetic division takes out ``z - h``.
        """

        def parts(*local: np.ndarray) -> tuple[np.ndarray, ...]:
            x, h, served = local[0], self.visits.replace(i, *local), self.visits.serve(i, *local)
            return h - x, abs(h) + abs(x), served - x, abs(served) + abs(x)

        z, h = self._z[i] / self.radii[i], self._steps[i] / self.radii[i]
        at_h = slope = np.zeros((), complex)
        for coefficient in self._coefficients(i, values):
            at_h, slope = at_h * h + coefficient, slope * z + at_h
        return z * slope * one_sided_quotient(parts, self._local[i], [self._z[i], 0.0, 0.0])

    def _table(self, values: np.ndarray) -> np.ndarray:
        return fft.ifftn(np.broadcast_to(values, self.sizes)).real

    def _visit(self, i: int, values: np.ndarray) -> np.ndarray:
        rule = self.visits.model.rules[i]
        if isinstance(rule, int):
            return sum((done for done, _ in self._services(i, rule, values)), np.zeros(()))
        return self._branching(i, values)

    def cycle(self, table: np.ndarray) -> np.ndarray:
        """Return the table one cycle after a visit to queue 0 begins."""
        values = fft.fftn(table)
        for i, move in enumerate(self._moves):
            values = np.broadcast_to(self._visit(i, values) * move, self.sizes)
        return self._table(values)

    def epochs(self, table: np.ndarray) -> tuple[np.ndarray, dict[tuple[str, int], np.ndarray]]:
        """Return the time spent in each state during a cycle, and the tables at its epochs."""
        model, values = self.visits.model, fft.fftn(table)
        time, tables = np.zeros(self.sizes, complex), {}
        for i, rule in enumerate(model.rules):
            if isinstance(rule, int):
                begun = sum((busy for _, busy in self._services(i, rule, values)), np.zeros(()))
            else:
                begun = self._begun(i, values)
            service, end = model.service_times[i], self._visit(i, values)
            tables["visit_beginning", i] = self._table(values)
            tables["visit_completion", i] = self._table(end)
            tables["service_beginning", i] = self._table(begun)
            arrivals = 1 - complement(service, self._exponent)
            tables["service_completion", i] = self._table(begun * arrivals / self._z[i])
            time += begun * elapsed(service, self._exponent)
            time += end * elapsed(model.switchover_times[i], self._exponent)
            values = end * self._moves[i]
        return self._table(time), tables
