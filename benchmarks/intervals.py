"""Time Feldman and Cousins' interval beside ROOT's. Usage: intervals.py PEERS_PYTHON"""

import sys
from collections.abc import Callable

import numpy as np
from timing import Peers, Timer, header, jit_timer, medians, row, seconds, timer, times

import gpjax
from gpjax import nuisances

CL = 0.9
# RooStats tests the centres of this many equal steps of s, with as many toys as gpjax has.
MOST, POINTS, TOYS = 16.0, 32, 2000


def compare(
    name: str,
    call: Callable[[gpjax.Model, np.ndarray], gpjax.Interval],
    given: tuple[gpjax.Model, np.ndarray],
    peer: tuple[str, Peers, Timer],
    step: float,
    rounds: int,
) -> None:
    """The answers must agree to the `step` of the peer's grid, and to the noise of both."""
    label, peers, peer_timer = peer
    ours, eager = jit_timer(call, *given), timer(lambda: call(*given))
    compiled, uncompiled, theirs = medians(ours, eager, peer_timer, rounds=rounds)
    found = call(*given)
    ends = [float(found.lower), float(found.upper)]
    np.testing.assert_allclose(ends, peers.answer, atol=step + 3 * np.sqrt(2) * float(found.error))
    answers = " and ".join(f"[{low:.3f}, {high:.3f}]" for low, high in (ends, peers.answer))
    timings = seconds(compiled), seconds(uncompiled), f"{label}: {seconds(theirs)}"
    row(name, *timings, times(theirs / compiled), answers)


def main(peers_python: str) -> None:
    peers = Peers(peers_python, "intervals_peers.py")
    header("90% interval", "gpjax under jit", "Eager", "Peer", "Speed-up", "Ours and the peer's")
    for n, b in (6, 3.0), (10, 0.5):
        compare(
            f"{n} events on a background of {b:g}",
            lambda model, observed: gpjax.interval(model, observed, cl=CL),
            (gpjax.Model(1, b), np.array([float(n)])),
            ("TFeldmanCousins", peers, peers.timer("known_background", n, b, CL)),
            step=0.0051,
            rounds=21,
        )
    sideband = nuisances.Sideband(6, {"b": 1 / 3})
    method = gpjax.Toys(TOYS, key=0, statistic="profile")
    compare(
        f"9 events, and 6 in a sideband three times the size; {TOYS:,} profile toys",
        lambda model, observed: gpjax.interval(model, observed, cl=CL, method=method),
        (gpjax.Model.from_processes({"s": 1.0}, {"b": 2.0}, {"off": sideband}), np.array([9.0])),
        ("RooStats", peers, peers.timer("sideband", 9, 6, 1 / 3, CL, MOST, POINTS, TOYS)),
        step=MOST / POINTS,
        rounds=1,
    )


if __name__ == "__main__":
    main(sys.argv[1])
