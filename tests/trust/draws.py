"""Random parameters for every model, from gentle to extreme.

A maker takes a generator, a load and a time unit. It draws the same numbers whatever the unit, so
one seed gives the same model in any unit.
"""

import numpy as np

import qlib

LOADS = [1e-6, 1e-3, 0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 0.999]
MAKERS = {}


def maker(function):
    MAKERS[function.__name__] = function
    return function


def spread(rng, size):
    """Positive numbers that are equal, nearly equal, of one size, or up to 1000 times apart."""
    return 10 ** (rng.choice([0, 0.03, 0.5, 0.5, 3]) * rng.uniform(-0.5, 0.5, size))


def shares(rng, size):
    weights = spread(rng, size)
    if rng.random() < 0.1:
        weights[rng.integers(size)] = 0
    return weights / weights.sum()


def times(rng, means, general=True):
    scv = rng.choice([1, 1, 1, 0.5, 3, 0]) if general else 1
    return [qlib.fit_distribution(mean=mean, scv=scv) for mean in means]


def classes(rng, load, unit, size=2, general=True):
    means = spread(rng, size) * unit
    rates = load * shares(rng, size) / means
    return {"arrival_rates": rates, "service_times": times(rng, means, general)}


@maker
def switch(rng, load, unit):
    probs, routing = spread(rng, 2), np.array([shares(rng, 2), shares(rng, 2)])
    return qlib.Switch(
        arrival_probs=np.minimum(probs * load / (probs @ routing).max(), 1), routing=routing
    )


@maker
def shortest_queue(rng, load, unit):
    rates = spread(rng, rng.choice([2, 2, 3])) / unit
    rule = "shortest" if rng.random() < 0.8 else "expected_delay"
    return qlib.ShortestQueue(arrival_rate=load * rates.sum(), service_rates=rates, rule=rule)


@maker
def shorter_queue_polling(rng, load, unit):
    return qlib.ShorterQueuePolling(arrival_rate=load / unit, service_rate=1 / unit)


@maker
def longest_queue(rng, load, unit):
    preemptive = rng.random() < 0.5
    return qlib.LongestQueue(**classes(rng, load, unit, 2, not preemptive), preemptive=preemptive)


@maker
def priority(rng, load, unit):
    servers = int(rng.choice([1, 1, 2, 4]))
    arguments = classes(rng, load * servers, unit, 2, general=servers == 1)
    return qlib.Priority(**arguments, servers=servers, preemptive=rng.random() < 0.5)


@maker
def polling(rng, load, unit):
    rules = [["exhaustive", "gated"], "gated", "exhaustive", 1, [2, "gated"]][rng.integers(5)]
    walks = times(rng, spread(rng, 2) * unit / 10, general=False) if rng.random() < 0.8 else None
    return qlib.Polling(**classes(rng, load, unit), switchover_times=walks, disciplines=rules)


@maker
def gps(rng, load, unit):
    return qlib.GPS(**classes(rng, load, unit), weights=spread(rng, 2))


@maker
def coupled_processors(rng, load, unit):
    speeds = {"shared_speeds": rng.uniform(0.5, 0.7, 2), "solo_speeds": rng.uniform(0.6, 1.5, 2)}
    return qlib.CoupledProcessors(**classes(rng, load, unit), **speeds)


@maker
def multi_server(rng, load, unit):
    servers, (time,) = rng.integers(1, 6), times(rng, [unit])
    return qlib.MultiServer(arrival_rate=load * servers / unit, service_time=time, servers=servers)


@maker
def unreliable_servers(rng, load, unit):
    servers, (service, failure, repair) = rng.integers(1, 8), spread(rng, 3) / unit
    return qlib.UnreliableServers(
        arrival_rate=load * servers * service * repair / (failure + repair),
        service_rate=service,
        servers=servers,
        failure_rate=failure,
        repair_rate=repair,
    )


@maker
def interrupted_poisson(rng, load, unit):
    sources, (peak, on, off) = rng.integers(1, 6), spread(rng, 3) / unit
    service = sources * peak * on / (on + off) / load
    return qlib.InterruptedPoisson(
        sources=sources, peak_rate=peak, on_rate=on, off_rate=off, service_rate=service
    )


@maker
def semi_markov_queue(rng, load, unit):
    return qlib.SemiMarkovQueue(
        transition_probs=[[0.8, 0.2], [0.2, 0.8]],
        interarrival_times=times(rng, 2 * unit * rng.dirichlet([3, 3])),
        service_times=times(rng, 2 * load * unit * rng.dirichlet([3, 3])),
    )


@maker
def strip(rng, load, unit):
    down, local, up = (spread(rng, 9).reshape(3, 3) / unit for _ in range(3))
    up *= load * down.sum(axis=1).min() / up.sum(axis=1).max()
    local -= np.diag((down + local + up).sum(axis=1))
    return qlib.Strip(down=down, local=local, up=up)


@maker
def quarter_plane_walk(rng, load, unit):
    def steps(xs, ys):
        pairs = [(x, y) for x in xs for y in ys if x or y]
        rates = spread(rng, len(pairs)) * (rng.random(len(pairs)) < 0.85) / unit
        return {s: q * (load if max(s) > 0 else 1.3) for s, q in zip(pairs, rates, strict=True)}

    free, held = (-1, 0, 1), (0, 1)
    return qlib.QuarterPlaneWalk(
        interior=steps(free, free),
        horizontal=steps(free, held),
        vertical=steps(held, free),
        origin=steps(held, held),
    )


@maker
def markov_model(rng, load, unit):
    first, second = spread(rng, 2) / unit

    def tandem(state):
        m, n = state
        yield (m + 1, n), load * min(first, second)
        yield (m - 1, n + 1), first * (m > 0)
        yield (m, n - 1), second * (n > 0)

    return qlib.MarkovModel(start=(0, 0), transitions=tandem)


@maker
def fork_join(rng, load, unit):
    means, solo = spread(rng, 2) * unit, rng.choice([0, 0, 0.3])
    return qlib.ForkJoin(
        arrival_rate=load * (1 - solo) / means.max(),
        service_times=times(rng, means, general=not solo),
        solo_rates=load * solo / means,
    )


@maker
def paired_service(rng, load, unit):
    rates = shares(rng, 2)
    return qlib.PairedService(
        arrival_rates=load * rates / rates.max() / unit, service_time=times(rng, [unit])[0]
    )


@maker
def restricted_sharing(rng, load, unit):
    rates = spread(rng, 2) / unit
    return qlib.RestrictedSharing(
        arrival_rates=load * shares(rng, 2) * rates,
        service_rates=rates,
        limits=rng.integers(1, 4, 2),
    )


@maker
def two_station_network(rng, load, unit):
    means, back = spread(rng, 2) * unit, rng.choice([0, 0.3])
    return qlib.TwoStationNetwork(
        interarrival_times=[*times(rng, [means.max() / load / (1 - back)]), None],
        service_times=times(rng, means),
        routing=[[0, 1], [back, 0]],
    )


@maker
def feedback_priority(rng, load, unit):
    means = spread(rng, 2) * unit
    return qlib.FeedbackPriority(
        interarrival_times=times(rng, 2 * means / load), service_times=times(rng, means)
    )


# For each of these, reversing the arguments named exchanges the queues.
REVERSED = {
    qlib.ShortestQueue: "service_rates",
    qlib.LongestQueue: "arrival_rates service_times",
    qlib.Polling: "arrival_rates service_times switchover_times disciplines",
    qlib.GPS: "arrival_rates service_times weights",
    qlib.CoupledProcessors: "arrival_rates service_times shared_speeds solo_speeds",
    qlib.ForkJoin: "service_times solo_rates",
    qlib.PairedService: "arrival_rates",
    qlib.RestrictedSharing: "arrival_rates service_rates limits",
}


def mirrored(model):
    """Return the model with its queues in reverse order, or None if they have different roles."""
    if isinstance(model, qlib.Switch):
        return model.replace(routing=np.fliplr(model.routing))
    if isinstance(model, qlib.QuarterPlaneWalk):
        regions = model.interior, model.vertical, model.horizontal, model.corner
        steps = ({step[::-1]: rate for step, rate in region.items()} for region in regions)
        names = "interior", "horizontal", "vertical", "origin"
        return qlib.QuarterPlaneWalk(**dict(zip(names, steps, strict=True)))
    fields = REVERSED.get(type(model), "").split()
    return model.replace(**{f: getattr(model, f)[::-1] for f in fields}) if fields else None
