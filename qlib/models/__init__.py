"""Models: parameters, stability and transitions. No model solves itself."""

import importlib
import pkgutil

from qlib.models.base import Model
from qlib.models.clocks import Clock, ClockedModel
from qlib.models.markov import MarkovModel
from qlib.models.multi_server import MultiServer
from qlib.models.switch import Switch

__all__ = ["Clock", "ClockedModel", "MarkovModel", "Model", "MultiServer", "Switch"]

for _found in pkgutil.iter_modules(__path__, f"{__name__}."):
    _module = importlib.import_module(_found.name)
    for _name in getattr(_module, "__all__", ()):
        globals()[_name] = getattr(_module, _name)
        __all__ += [_name]
