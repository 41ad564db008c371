"""Time gpjax beside its peers, and print the tables. Usage: run.py PEERS_PYTHON [FILE ...]

Each FILE is a datacard or a workspace to time as well.
"""

import os
import platform
import sys

import contour
import independent
import intervals
import jax
import largest
import profile_statistic
import shared

if __name__ == "__main__":
    peers_python, *paths = sys.argv[1:]
    device = f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores"
    print(f"Python {platform.python_version()}, JAX {jax.__version__} ({device})")
    independent.main(peers_python)
    shared.main(peers_python)
    profile_statistic.main(peers_python, paths)
    contour.main(peers_python)
    intervals.main(peers_python)
    if sys.platform == "linux":
        largest.main()
