"""Share toys among hosts. Start one copy on each, with the first host's address:

python several_hosts.py first-host:9000 2 0     # on the first of two hosts
python several_hosts.py first-host:9000 2 1     # on the second
"""

import argparse

import jax
import numpy as np

import gpjax

parser = argparse.ArgumentParser(description="Share toys among hosts.")
parser.add_argument("coordinator", help="host:port of process 0")
parser.add_argument("processes", type=int)
parser.add_argument("process_id", type=int)
parser.add_argument("--toys", type=float, default=1e8)
options = parser.parse_args()

jax.distributed.initialize(
    options.coordinator,
    options.processes,
    options.process_id,
    cluster_detection_method="deactivate",
    # Listen on that address alone, and not on every interface.
    coordinator_bind_address=options.coordinator,
)
mesh = jax.sharding.Mesh(np.array(jax.devices()), "toys")

model = gpjax.Model([58_755_200, 49_858_380], [3.6, 13.9], [0.7, 5.0])
limit = gpjax.upper_limit(model, [2, 10], cl=0.9, method=gpjax.Toys(options.toys, 0, mesh=mesh))
if jax.process_index() == 0:
    print(f"{mesh.size} devices: {float(limit.value)!r} ± {limit.error:.1e}")
jax.distributed.shutdown()
