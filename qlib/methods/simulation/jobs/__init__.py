"""Simulation job by job, which gives waits and sojourn times as well as queue lengths.

A model's states do not say which job is which, and listing a state's moves takes longer the more
queues there are. So each kind of service has an engine here that follows the jobs themselves, at
a cost for each event that does not depend on the number of queues. The tests hold every engine
to the chain that its model declares.
"""

from qlib.methods.simulation.jobs import (  # noqa: F401  (importing one declares its engines)
    lindley,
    networks,
    polling,
    sharing,
    shortest_queue,
    whole_services,
)
from qlib.methods.simulation.jobs.engine import ENGINES, Engine, engine_for

__all__ = ["ENGINES", "Engine", "engine_for"]
