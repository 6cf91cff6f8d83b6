"""Argument checks. Each returns the value in an immutable form, or names the argument at fault."""

import math
from collections.abc import Collection, Mapping, Set
from numbers import Real
from typing import Any

import numpy as np


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, positive: bool = False
) -> float:
    """Return a finite float in ``[low, high]``, above zero if ``positive``."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        raise TypeError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if not math.isfinite(result) or not low <= result <= high or (positive and result <= 0):
        wanted = "a finite number"
        if high < math.inf:
            wanted = f"a number from {low:g} to {high:g}" + (", and not 0" if positive else "")
        elif positive:
            wanted += " above 0"
        elif low > -math.inf:
            wanted += f" of at least {low:g}"
        raise ValueError(f"{name} must be {wanted}, not {result!r}")
    return result


def integer(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """Return a whole number in ``[low, high]``; a float such as ``1e6`` counts as one."""
    if type(value) is int and low <= value <= min(high, 2**53):
        return value
    result = number(name, value, -math.inf)
    if result != int(result) or not low <= result <= high:
        span = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return ``True`` or ``False``, refusing values that are merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def generator(seed: Any) -> np.random.Generator:
    """Return the random generator that the argument ``seed`` stands for."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a whole number from 0, a NumPy generator or None, not {seed!r}"
        ) from None


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return one of the strings in ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def items(name: str, values: Any, length: int | None = None) -> tuple[Any, ...]:
    """Return the entries of a non-empty list, tuple or array, ``length`` of them if given."""
    if isinstance(values, str | bytes | Mapping | Set) or not np.iterable(values):
        raise TypeError(f"{name} must be a list, tuple or array, not {values!r}")
    result = tuple(values)
    if length is not None and len(result) != length:
        raise ValueError(f"{name} must have {length} entries, not {len(result)}")
    if not result and length is None:
        raise ValueError(f"{name} must have at least one entry")
    return result


def numbers(name: str, values: Any, length: int | None = None, **span: Any) -> tuple[float, ...]:
    """Return a tuple of floats, each checked by `number` with the keywords in ``span``."""
    entries = enumerate(items(name, values, length))
    return tuple(number(f"{name}[{i}]", value, **span) for i, value in entries)


def points(name: str, z: Any) -> list[np.ndarray]:
    """Return the arguments of a generating function as complex arrays."""
    arrays = [np.asarray(x) for x in z]
    if not all(x.dtype.kind in "iufc" and np.isfinite(x).all() for x in arrays):
        raise TypeError(f"{name} takes finite numbers or arrays of them, not {z!r}")
    return [x.astype(complex) for x in arrays]


def shares(name: str, values: Any, length: int | None = None) -> tuple[float, ...]:
    """Return probabilities that sum to 1, dividing out a rounding error in their sum."""
    result = numbers(name, values, length, high=1)
    total = math.fsum(result)
    if abs(total - 1) > 1e-12:
        raise ValueError(f"{name} must sum to 1, not {total!r}")
    return tuple(value / total for value in result)


def square(name: str, rows: Any, size: int | None = None, **span: Any) -> tuple[Any, ...]:
    """Return a square matrix as a tuple of rows, each checked by `numbers`."""
    rows = items(name, rows, size)
    return tuple(numbers(f"{name}[{i}]", row, len(rows), **span) for i, row in enumerate(rows))
