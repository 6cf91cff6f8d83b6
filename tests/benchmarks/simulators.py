"""The simulator beside Ciw: its speed, and its answers on the models that both have."""

import random

import ciw
import numpy as np
from ciw import dists, routing
from measure import contest, named, require, timed
from scipy import stats

import qlib
from qlib import Deterministic, Erlang, Exponential, Hyperexponential

BATCHES = 16
SIGMA, MU = 0.8, -0.32  # a lognormal time with mean 1


class TwoChoices(routing.LoadBalancing):
    """Ciw's router to the shortest queue, shown two of the queues for each customer."""

    def __init__(self, nodes):
        super().__init__(destinations=nodes)
        self.nodes = nodes

    def next_node(self, ind):
        self.destinations = random.sample(self.nodes, 2)
        return super().next_node(ind)


def two_choices(queues=100):
    nodes, rate = list(range(2, 2 + queues)), 0.8 * queues
    routers = [TwoChoices(nodes), *(routing.Leave() for _ in nodes)]
    network = ciw.create_network(
        arrival_distributions=[dists.Exponential(rate), *(None for _ in nodes)],
        service_distributions=[dists.Deterministic(0), *[dists.Lognormal(MU, SIGMA)] * queues],
        number_of_servers=[float("inf"), *(1 for _ in nodes)],
        routing=routing.NetworkRouting(routers=routers),
    )
    times = [stats.lognorm(SIGMA, scale=np.exp(MU))] * queues
    model = qlib.ShortestQueue(arrival_rate=rate, service_times=times, choices=2)
    return model, network, [(node, "Customer") for node in nodes]


def ten_servers(rates=(2.5, 2.5, 3.0)):
    names = [str(i) for i in range(len(rates))]
    network = ciw.create_network(
        arrival_distributions={k: [dists.Exponential(rates[int(k)])] for k in names},
        service_distributions={k: [dists.Lognormal(MU, SIGMA)] for k in names},
        priority_classes={k: int(k) for k in names},
        number_of_servers=[10],
    )
    time = stats.lognorm(SIGMA, scale=np.exp(MU))
    model = qlib.Priority(arrival_rates=rates, service_times=time, preemptive=False, servers=10)
    return model, network, [(1, k) for k in names]


def shortest_queue(arrival_rate, service_rates):
    """Return qlib's model, Ciw's network, and for each queue the node and class that it is."""
    nodes = range(2, 2 + len(service_rates))
    routers = [routing.LoadBalancing(destinations=list(nodes)), *(routing.Leave() for _ in nodes)]
    network = ciw.create_network(
        arrival_distributions=[dists.Exponential(arrival_rate), *(None for _ in nodes)],
        service_distributions=[dists.Deterministic(0), *map(dists.Exponential, service_rates)],
        number_of_servers=[float("inf"), *(1 for _ in nodes)],
        routing=routing.NetworkRouting(routers=routers),
    )
    model = qlib.ShortestQueue(arrival_rate=arrival_rate, service_rates=service_rates)
    return model, network, [(node, "Customer") for node in nodes]


def multi_server(ours, theirs):
    network = ciw.create_network(
        arrival_distributions=[dists.Exponential(2.1)],
        service_distributions=[theirs],
        number_of_servers=[3],
    )
    model = qlib.MultiServer(arrival_rate=2.1, service_time=ours, servers=3)
    return model, network, [(1, "Customer")]


def priority(preemptive, servers):
    rates = [0.5 * servers, 0.2 * servers]
    network = ciw.create_network(
        arrival_distributions={str(i): [dists.Exponential(rate)] for i, rate in enumerate(rates)},
        service_distributions={"0": [dists.Deterministic(0.6)], "1": [dists.Gamma(2, 1)]},
        priority_classes=({"0": 0, "1": 1}, ["resume" if preemptive else False]),
        number_of_servers=[servers],
    )
    times = [Deterministic(0.6), Erlang(2, mean=2)]
    model = qlib.Priority(
        arrival_rates=rates, service_times=times, preemptive=preemptive, servers=servers
    )
    return model, network, [(1, "0"), (1, "1")]


def two_stations():
    chances = [[0.0, 0.5], [0.4, 0.0]]
    network = ciw.create_network(
        arrival_distributions=[dists.Gamma(2, 1), dists.Exponential(0.15)],
        service_distributions=[dists.Deterministic(1.0), dists.Gamma(2, 0.7)],
        number_of_servers=[1, 1],
        routing=chances,
    )
    model = qlib.TwoStationNetwork(
        interarrival_times=[Erlang(2, mean=2), Exponential(rate=0.15)],
        service_times=[Deterministic(1.0), Erlang(2, mean=1.4)],
        routing=chances,
    )
    return model, network, [(1, "Customer"), (2, "Customer")]


def ciw_means(model, network, queues, customers):
    """Return the mean queue lengths by Little's law, and their 95% half-widths from batches."""
    ciw.seed(1)
    run, length = ciw.Simulation(network), customers / sum(model.stream_rates)
    run.simulate_until_max_time(1.1 * length)
    records, means = run.get_all_records(only=["service"]), []
    for queue in queues:
        stays = [
            (r.arrival_date, r.exit_date) for r in records if (r.node, r.customer_class) == queue
        ]
        came, left = np.transpose(stays)
        # The margins hold the warm-up, and the customers who are still there at the end.
        sums, _ = np.histogram(came, BATCHES, (0.08 * length, 1.08 * length), weights=left - came)
        means.append(sums * BATCHES / length)
    return np.mean(means, axis=1), stats.t.ppf(0.975, BATCHES - 1) * stats.sem(means, axis=1)


def simulate(model, customers):
    return model.solve("simulation", customers=customers, seed=1, progress=False)


def compared(name, solution, means, widths):
    """Return a row for each queue. The gap is in half-widths of an interval for the difference."""
    gaps = abs(solution.mean() - means) / np.hypot(solution.error, widths)
    require((gaps < 2).all(), f"{name}: qlib finds {solution.mean()} and Ciw {means}")
    columns = np.column_stack([solution.mean(), solution.error, means, widths, gaps])
    return [
        dict(model=name, queue=i, ours=row[:2], theirs=row[2:4], gap=row[4])
        for i, row in enumerate(columns.tolist())
    ]


def race(work, case, goal):
    """Time a million customers here and fewer in Ciw, and require that the mean totals agree."""
    many, few = 1_000_000, 30_000
    model, network, queues = case
    ours, solution = timed(lambda: simulate(model, many), 20)

    def bare_run():  # with the same tenth more for a warm-up, and no statistics
        ciw.seed(1)
        ciw.Simulation(network).simulate_until_max_time(1.1 * few / sum(model.stream_rates))

    theirs, _ = timed(bare_run)
    means, widths = ciw_means(model, network, queues, few)
    if len(queues) <= 3:
        compared(work, solution, means, widths)
    else:  # of many queues, some would differ by chance
        total = solution.mean().sum()
        require(abs(means.sum() / total - 1) < 0.06, f"{work}: {total} against {means.sum()}")
    peer = f"{named('Ciw')} (scaled from {few:,})"
    check = f"means agree; {many / ours:,.0f} and {few / theirs:,.0f} customers a second"
    work = f"Simulating {work}, a million customers"
    return contest(work, peer, ours, theirs * many / few, goal, check)


def simulation():
    return [
        race("the shortest queue at load 0.9", shortest_queue(1.8, [1, 1]), 100),
        race("3 priorities on 10 servers, lognormal times, load 0.8", ten_servers(), 30),
        race("100 queues with two choices, lognormal times, load 0.8", two_choices(), 30),
    ]


def agreement():
    cases = {
        "Shortest queue, rates 1, 2 and 3": shortest_queue(4.2, [1, 2, 3]),
        "M/M/3": multi_server(Exponential(rate=1), dists.Exponential(1)),
        "M/D/3": multi_server(Deterministic(1), dists.Deterministic(1)),
        "M/H₂/3": multi_server(
            Hyperexponential(probs=[0.8, 0.2], rates=[1.6, 0.4]),
            dists.MixtureDistribution([dists.Exponential(1.6), dists.Exponential(0.4)], [0.8, 0.2]),
        ),
        "Priority, 1 server": priority(False, 1),
        "Priority, 2 servers": priority(False, 2),
        "Preemptive priority, 1 server": priority(True, 1),
        "Preemptive priority, 2 servers": priority(True, 2),
        "Two stations with feedback": two_stations(),
    }
    return [
        row
        for name, case in cases.items()
        for row in compared(name, simulate(case[0], 100_000), *ciw_means(*case, 30_000))
    ]
