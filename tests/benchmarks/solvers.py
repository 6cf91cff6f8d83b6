"""The exact methods beside their peers. Each time includes building the model."""

import numpy as np
from measure import agree, contest, named, timed
from scipy import sparse
from scipy.sparse.linalg import spsolve

import qlib
from qlib.methods.matrix_geometric import rate_matrix


def truncated_chain(load, longest, spread):
    """Return the mean of one of two shortest queues, from a chain on (longer, difference)."""
    kept = np.arange(spread + 1) <= np.arange(longest + 1)[:, None]
    n, d = np.nonzero(kept)
    number = np.cumsum(kept).reshape(kept.shape) - 1
    moves = [
        (d > 0, n, d - 1, 2 * load),
        ((d == 0) & (n < longest), n + 1, d + 1, 2 * load),
        (d > 0, n - 1, d - 1, 1.0),
        ((d < n) & (d < spread), n, d + 1, np.where(d == 0, 2.0, 1.0)),
    ]
    entries = [
        ((rate * can)[can], np.flatnonzero(can), number[longer[can], difference[can]])
        for can, longer, difference, rate in moves
    ]
    rates, sources, targets = map(np.concatenate, zip(*entries, strict=True))
    flows = sparse.csc_array((rates, (targets, sources)), shape=(len(n), len(n)))
    flows -= sparse.diags_array(flows.sum(axis=0))
    probs = np.r_[1, spsolve(flows[1:, 1:], -flows[1:, [0]].toarray(), use_umfpack=False)]
    return probs @ (n - d / 2) / probs.sum(), len(n)


def shortest():
    def model():
        return qlib.ShortestQueue(arrival_rate=1.98, service_rates=[1, 1])

    def general():
        solution = model().solve("truncation")
        return solution.mean(), len(solution.details.states)

    peers = {
        "a chain built from the model's transitions": general,
        "a chain written for this model": lambda: truncated_chain(0.99, 1350, 26),
    }
    (ours, means), rows = timed(lambda: model().solve().mean(), 3000), []
    for chain, solve in peers.items():
        theirs, (mean, size) = timed(solve)
        work = "Shortest queue, 2 servers, load 0.99, means to 10 digits"
        peer = f"SciPy's sparse LU on {chain} ({size:,} states)"
        check = f"differ by {agree(means, mean, 1e-10):.0e}"
        rows.append(contest(work, peer, ours, theirs, 300, check))
    return rows


def polling_model(queues):
    """Queues that all differ, at load 0.9, with exponential times."""
    weights, means = np.linspace(1, 3, queues), np.linspace(1.5, 0.5, queues)
    return qlib.Polling(
        arrival_rates=0.9 * weights / (weights @ means),
        service_times=[qlib.Exponential(mean=mean) for mean in means],
        switchover_times=qlib.Exponential(mean=0.1),
    )


def polling():
    from line_solver.api.polling import polling_qsys_exhaustive

    model = polling_model(50)
    rates = [
        model.arrival_rates,
        [1 / time.mean() for time in model.service_times],
        [1 / time.mean() for time in model.switchover_times],
    ]
    streams = [[(np.array([[-rate]]), np.array([[rate]])) for rate in row] for row in rates]
    ours, waits = timed(lambda: polling_model(50).solve().mean_waiting_time(), 3000)
    theirs, other = timed(lambda: polling_qsys_exhaustive(*streams))
    peer = f"{named('line-solver')}, `polling_qsys_exhaustive`"
    check = f"differ by {agree(waits, other, 1e-9):.0e}"
    return [contest("Polling, 50 queues, mean waits", peer, ours, theirs, 1000, check)]


def unreliable_strip(phases):
    """The repeating blocks of unreliable servers at load 0.9, as the arguments of a Strip."""
    servers = phases - 1
    (down,), local, up = qlib.UnreliableServers(
        arrival_rate=0.9 * servers / 1.1,
        service_rate=1,
        servers=servers,
        failure_rate=0.1,
        repair_rate=1,
    ).blocks.bulk
    return {"down": down, "local": local, "up": up}


def strip():
    from line_solver.lib.thirdparty.smc import qbd_cr

    blocks = unreliable_strip(500)
    ours, rate = timed(lambda: rate_matrix(qlib.Strip(**blocks).blocks.bulk).R, 5)
    theirs, other = timed(lambda: qbd_cr(*blocks.values())["R"], 5)
    work = "R for a `Strip` of 500 phases (unreliable servers, load 0.9)"
    check = f"differ by {agree(rate, other, 1e-9):.0e}"
    return [contest(work, f"{named('line-solver')}, `qbd_cr`", ours, theirs, 2, check)]


def priority():
    from most_queue.theory.priority.preemptive.mmk_prty_exact import MMkPriorityExact

    arrivals, services = [3.8, 1.9], [2, 1]

    def model():
        times = [qlib.Exponential(rate=rate) for rate in services]
        return qlib.Priority(
            arrival_rates=arrivals, service_times=times, preemptive=True, servers=4
        )

    def peer():
        queue = MMkPriorityExact(n=4)
        queue.set_sources(arrivals)
        queue.set_servers(services)
        return np.array(queue.run().v)[:, 0]

    ours, sojourns = timed(lambda: model().solve().mean_sojourn_time(), 3000)
    theirs, other = timed(peer)
    # The peer cuts its queues short, so the eight digits need another witness.
    witness = model().solve("truncation", tol=1e-9).mean_sojourn_time()
    check = (
        f"qlib is within {agree(sojourns, witness, 1e-8):.0e} of a large truncated chain; "
        f"the peer is {agree(sojourns, other, 0.1):.1%} off"
    )
    work = "Preemptive priority, 4 servers, load 0.95, rates 2 and 1"
    return [contest(work, f"{named('most-queue')}, `MMkPriorityExact`", ours, theirs, 20, check)]
