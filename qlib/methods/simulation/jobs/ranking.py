"""Finding the shortest or the longest of many queues without looking at them all."""

from bisect import bisect_left, insort
from collections.abc import Sequence


class Ranking:
    """Queues grouped by a cost, such as their length.

    Attributes
    ----------
    costs : list
        The costs that some queue has, in increasing order.
    groups : dict
        The queues that have each of them, in no particular order.
    """

    def __init__(self, costs: Sequence[float]) -> None:
        self.costs = sorted(set(costs))
        self.groups: dict[float, list[int]] = {cost: [] for cost in self.costs}
        self._cost_of, self._place_of = list(costs), []
        for i, cost in enumerate(costs):
            self._place_of.append(len(self.groups[cost]))
            self.groups[cost].append(i)

    def move(self, i: int, cost: float) -> None:
        """Give queue ``i`` a new cost."""
        groups, place_of, old = self.groups, self._place_of, self._cost_of[i]
        # Take it out of its group, and let the group's last queue fill the gap.
        group = groups[old]
        last = group.pop()
        if last != i:
            group[place_of[i]], place_of[last] = last, place_of[i]
        elif not group:
            del groups[old], self.costs[bisect_left(self.costs, old)]
        # Put it at the end of the new group.
        self._cost_of[i] = cost
        if cost in groups:
            place_of[i] = len(groups[cost])
            groups[cost].append(i)
        else:
            place_of[i], groups[cost] = 0, [i]
            insort(self.costs, cost)
