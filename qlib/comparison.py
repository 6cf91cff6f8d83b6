"""Tables across methods: their results on one model, and which models each one solves."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

from qlib import models, registry
from qlib.errors import MethodError, collect_accuracy
from qlib.models import Model
from qlib.table import Table


def compare(
    model: Model, methods: Iterable[str] | None = None, **options: Mapping[str, Any] | float
) -> Table:
    """Solve a model by several methods and tabulate the results.

    Parameters
    ----------
    model
        A stable model.
    methods
        Names of methods; by default all of ``model.methods``.
    **options
        A dictionary under a method's name, as in ``simulation={"seed": 1}``, goes to that
        method. Anything else, such as ``tol=1e-6``, goes to every method that has the option.

    Returns
    -------
    Table
        A row for each method, with the columns ``method``, ``kind``, ``mean``, ``error``,
        ``seconds`` and ``note``. The note holds any warning, or the reason for a refusal.

    Examples
    --------
    >>> import qlib
    >>> table = qlib.compare(qlib.Switch(arrival_probs=[0.8, 0.8]), simulation={"seed": 1})
    >>> table["method"][0]
    'compensation'
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a qlib model such as Switch(...), not {model!r}")
    registry.require_stable(model)
    names = model.methods if methods is None else [methods] if isinstance(methods, str) else methods
    chosen = [registry.choose(model, name) for name in names]
    known = {key for declared in chosen for key in (declared.name, *declared.options())}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"{unknown[0]!r} is neither a method compared nor an option of one")
    rows = []
    for declared in chosen:
        own = options.get(declared.name, {})
        if not isinstance(own, Mapping):
            raise TypeError(f"{declared.name} must be a dictionary of options, not {own!r}")
        shared = {key: options[key] for key in declared.options() if key in options}
        rows.append(_row(model, declared, {**shared, **own}))
    return Table(rows, {"error": ".1e", "seconds": ".2g"})


def _row(model: Model, declared: registry.Declaration, options: dict[str, Any]) -> dict[str, Any]:
    values = error = None
    started = time.perf_counter()
    with collect_accuracy() as notes:
        try:
            solution = model.solve(declared.name, **options)
            (name, values), error = solution.headline(), solution.error
            notes += [] if name == "mean" else [f"The values are the {name}."]
        except MethodError as refusal:
            notes.append(str(refusal))
    return {
        "method": declared.name,
        "kind": declared.kind,
        "mean": values,
        "error": error,
        "seconds": time.perf_counter() - started,
        "note": " ".join(notes),
    }


def method_table() -> Table:
    """Tabulate which methods solve which models, from the methods' own declarations.

    Returns
    -------
    Table
        A row for each model and method, best method first, with the columns ``model``,
        ``method``, ``kind``, ``applies to`` and ``options``.
    """
    classes = [getattr(models, name) for name in sorted(models.__all__)]
    return Table(
        {
            "model": cls.__name__,
            "method": declared.name,
            "kind": declared.kind,
            "applies to": declared.scope or "all parameters",
            "options": ", ".join(f"{k}={v!r}" for k, v in declared.options().items()),
        }
        for cls in classes
        if isinstance(cls, type) and issubclass(cls, Model) and not cls.__abstractmethods__
        for declared in registry.DECLARATIONS
        if issubclass(cls, declared.model)
    )
