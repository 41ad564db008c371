"""The peers' end of `timing.Peers`. It runs in their environment, which has no JAX."""

import json
import sys
import time
from collections.abc import Callable


def serve(versions: str, prepare: Callable[..., Callable[[], object]]) -> None:
    """Each line read holds the arguments of `prepare`. Only the work that it returns is timed."""
    print(f"reply {versions}", flush=True)
    for line in sys.stdin:
        work = prepare(*json.loads(line))
        start = time.perf_counter()
        answer = work()
        print(f"\nreply {json.dumps([time.perf_counter() - start, answer])}", flush=True)
