"""The transforms of a single server with priorities, built from busy periods."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qlib import balance, validate
from qlib.distributions.inverted import FromTransform
from qlib.distributions.slope import Slope
from qlib.errors import QuantityError, warn_accuracy
from qlib.models.priority import Priority
from qlib.numerics import EPS
from qlib.numerics.jet import Jet


class PriorityTransforms:
    """The times and the queue lengths of the M/G/1 queue with priorities.

    Every formula takes complex arrays, or a `Jet` at ``s = 0`` or ``z = 1`` to find moments.

    Attributes
    ----------
    moments : numpy.ndarray
        Rows of the first three moments of the service times; infinite where they do not exist.
    slopes : list
        The `Slope` of each service time.
    spare : numpy.ndarray
        Entry ``i`` is the capacity that the classes before ``i`` leave; the last is the idle time.
    """

    def __init__(self, model: Priority) -> None:
        self.model, self.rates = model, np.array(model.arrival_rates)
        self.moments = np.array([model.service_moments(order) for order in (1, 2, 3)])
        self.spare = 1 - np.append(0, np.cumsum(model.loads))
        self.slopes = [Slope(time) for time in model.service_times]

    def _slope(self, j: int, a: Any, b: Any = 0) -> Any:
        """Return ``(lst(a) - lst(b)) / (b - a)`` for the service time of class ``j``."""
        if not isinstance(a, Jet) and not isinstance(b, Jet):
            return self.slopes[j](a, b)
        # Callers drop the derivatives that an infinite moment enters; see `highest_moment`.
        first, second, third = np.nan_to_num(self.moments[:, j], posinf=0)
        return first - second / 2 * (a + b) + third / 6 * (a * a + a * b + b * b)

    def _work(self, start: int, stop: int, a: Any, b: Any = 0) -> Any:
        """Sum rate times slope over a range of classes; at 0 that is their load."""
        classes = [j for j in range(start, stop) if self.rates[j]]
        return sum(self.rates[j] * self._slope(j, a, b) for j in classes)

    def stretch(self, i: int, s: Any) -> Any:
        """Return ``eta``, where work ``t`` that yields to classes before ``i`` has ``exp(-eta t)``.

        That is the transform at ``s`` of the time that the work takes, interruptions included.
        """
        if not self.rates[:i].any():
            return s
        if isinstance(s, Jet):
            return s / (1 - self._work(0, i, s / self.spare[i]))
        shape, s = np.shape(s), np.ravel(s).astype(complex)
        near, far = s / self.spare[i], s + self.rates[:i].sum()
        eta, todo = np.where(abs(near) < abs(far), near, far), np.arange(len(s))
        for _ in range(100):
            now = eta[todo]
            excess = now * (1 - self._work(0, i, now)) - s[todo]
            newton = now - excess / (1 - self._work(0, i, now, now))
            # Substitution converges slowly, but never leaves the half-plane of the root.
            safe = newton.real >= s[todo].real - 1e-12 * abs(now)
            eta[todo] = np.where(safe, newton, now - excess)
            # Newton's method squares the error, so the step just taken was the last one needed.
            todo = todo[~(abs(excess) <= max(1e-9 * self.spare[i] ** 2, 64 * EPS) * abs(now))]
            if not todo.size:
                break
        else:
            warn_accuracy("the transform of a busy period did not settle")
        return eta.reshape(shape)

    def _arrivals(self, i: int, z: Sequence[Any]) -> Any:
        """Return the ``s`` at which a transform counts the arrivals of classes from ``i`` on."""
        return sum(rate * (1 - x) for rate, x in zip(self.rates[i:], z[i:], strict=True) if rate)

    def _starts(self, z: Sequence[Any]) -> dict[int, tuple[Any, Any]]:
        """Return, by class, the pgf of the others when a job starts, and ``eta`` for its stay."""
        found: dict[int, tuple[Any, Any]] = {}
        later, present = 0, self.spare[-1]
        for i in np.flatnonzero(self.rates)[::-1].tolist():
            eta = self.stretch(i, self._arrivals(i, z))
            if not self.model.preemptive:
                present = self.spare[-1] + sum(
                    self.rates[k] * start * self._slope(k, eta, later)
                    for k, (start, _) in found.items()
                )
            found[i] = present / (1 - self._work(0, i + 1, eta, later)), eta
            if self.model.preemptive:
                present = present + self.rates[i] * z[i] * found[i][0] * self._slope(i, eta)
            later = eta
        return found

    def after_departure(self, i: int) -> Callable[..., Any]:
        """Return the joint generating function just after a departure of class ``i``."""
        if not self.rates[i := self._class(i)]:
            raise ValueError(f"i must be a class with an arrival rate above 0, not {i}")

        def pgf(*z: Any) -> Any:
            start, eta = self._starts([1] * i + [*z[i:]])[i]
            return start * self._lst(i, eta if self.model.preemptive else self._arrivals(0, z))

        return pgf

    def while_serving(self, *z: Any) -> Any:
        """Return the pgf at an arbitrary time, as a sum over the class that is in service."""
        total, everyone = self.spare[-1], self._arrivals(0, z)
        for i, (start, eta) in self._starts(z).items():
            elapsed = self._slope(i, eta if self.model.preemptive else everyone)
            total = total + self.rates[i] * z[i] * start * elapsed
        return total

    def pgf(self, *z: np.ndarray) -> np.ndarray:
        """Return the pgf at an arbitrary time; without preemption, from the departure epochs."""
        if self.model.preemptive or not self.rates.any():
            return self.while_serving(*z) * np.ones(np.broadcast_shapes(*map(np.shape, z)))
        left = [self.after_departure(i) if rate else None for i, rate in enumerate(self.rates)]
        return balance.arbitrary_time(self.rates, left)(*z)

    def _lst(self, i: int, s: Any) -> Any:
        return 1 - s * self._slope(i, s)

    def _first_wait(self, i: int, eta: Any) -> Any:
        if self.model.preemptive:
            return self.spare[i + 1] / (1 - self._work(0, i + 1, eta))
        top = self.spare[-1] + self._work(i + 1, len(self.rates), eta)
        return top / (1 - self._work(0, i + 1, eta))

    def highest_moment(self, i: int) -> int:
        """Return how many moments, up to 3, all the services that can delay class ``i`` have."""
        delaying = self.rates > 0
        delaying[i + 1 :] &= not self.model.preemptive
        delaying[i] = True
        return int(np.isfinite(self.moments[:, delaying]).all(axis=1).sum())

    def _time(self, i: int, lst: Callable[[Any, Any], Any], atom: float = 0) -> FromTransform:
        """Return the time with the transform ``lst(s, eta)``, and up to two of its moments."""
        known = self.highest_moment(i) - 1
        if not known:
            raise QuantityError(f"a service time that delays class {i} has an infinite variance")

        def transform(s: Any) -> Any:
            return lst(s, self.stretch(i, s)) + 0 * s

        jet = transform(*Jet.variables(0, 1))
        return FromTransform(transform, atom, [-jet.gradient[0], jet.hessian[0, 0]][:known])

    def _class(self, i: int) -> int:
        return validate.integer("i", i, 0, len(self.rates) - 1)

    def completion_time(self, i: int) -> FromTransform:
        """Return the time from the start of a job of class ``i`` until the next one could start."""
        i = self._class(i)
        return self._time(i, lambda s, eta: self._lst(i, eta))

    def first_wait(self, i: int) -> FromTransform:
        """Return the time from the arrival of a job of class ``i`` until it first gets service."""
        i = self._class(i)
        atom = self.spare[i + 1 if self.model.preemptive else -1]
        return self._time(i, lambda s, eta: self._first_wait(i, eta), atom)

    def waiting_time(self, i: int) -> FromTransform:
        """Return all the time that a job of class ``i`` spends out of service."""
        i = self._class(i)
        if not self.model.preemptive:
            return self.first_wait(i)
        undisturbed = float(np.real(self._lst(i, self.rates[:i].sum())))

        def lst(s: Any, eta: Any) -> Any:
            return self._first_wait(i, eta) * self._lst(i, eta * self._work(0, i, eta))

        return self._time(i, lst, self.spare[i + 1] * undisturbed)

    def sojourn_time(self, i: int) -> FromTransform:
        """Return the time from the arrival of a job of class ``i`` to its departure."""
        i, stretched = self._class(i), self.model.preemptive
        return self._time(
            i, lambda s, eta: self._first_wait(i, eta) * self._lst(i, eta if stretched else s)
        )
