"""Models: parameters, stability and transitions. No model solves itself."""

from qlib.models.base import Model
from qlib.models.clocks import Clock, ClockedModel
from qlib.models.markov import MarkovModel
from qlib.models.multi_server import MultiServer
from qlib.models.switch import Switch

__all__ = [
    "Clock",
    "ClockedModel",
    "MarkovModel",
    "Model",
    "MultiServer",
    "Switch",
]
