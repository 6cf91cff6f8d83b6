"""Distributions of service, switchover and interarrival times."""

from qlib.distributions.atoms import Empirical
from qlib.distributions.base import Distribution
from qlib.distributions.convert import as_distribution, as_distributions, fit_distribution
from qlib.distributions.general import Deterministic, Gamma
from qlib.distributions.phase_type import Coxian, Erlang, Exponential, Hyperexponential, PhaseType

__all__ = [
    "Coxian",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Hyperexponential",
    "PhaseType",
    "as_distribution",
    "as_distributions",
    "fit_distribution",
]
