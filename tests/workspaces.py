"""Seeded random pyhf workspaces that use every modifier. All have the same channels."""

import json

import numpy as np

BINS = {"search": 3, "control": 2, "fakes": 2}


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def random_workspace(seed, free=True):
    """With `free`, it also has a normfactor on a background, and shapefactors."""
    rng = np.random.default_rng(seed)

    def normsys(name):
        hi, lo = np.exp(rng.choice([-1, 1]) * rng.uniform(0.02, 0.25, 2) * [1, -1]).tolist()
        return modifier(name, "normsys", {"hi": hi, "lo": lo})

    def histosys(name, data):
        hi, lo = (data * (1 + rng.uniform(-0.04, 0.1, (2, len(data))) * [[1], [-1]])).tolist()
        return modifier(name, "histosys", {"hi_data": hi, "lo_data": lo})

    def errors(name, kind, data):
        return modifier(name, kind, (data * rng.uniform(0.03, 0.2, len(data))).tolist())

    def sample(name, data, *modifiers, factor=None):
        modifiers += (factor,) if factor and free else ()
        return {"name": name, "data": data.tolist(), "modifiers": list(modifiers)}

    lumi, poi = modifier("lumi", "lumi"), modifier("mu", "normfactor")
    channels, observations = [], []
    for name, size in BINS.items():
        scale = {"search": [12, 20, 8], "control": [0.5, 200, 20], "fakes": [0.2, 10, 150]}[name]
        signal, top, other = rng.uniform(0.5, 1.5, (3, size)) * np.array(scale)[:, None]
        samples = [
            sample("signal", signal, poi, lumi, normsys("jets"), histosys("scale", signal)),
            sample(
                "top",
                top,
                *(lumi, normsys("jets"), histosys("jets", top), normsys("theory")),
                errors(f"simulation_{name}", "staterror", top),
                factor=modifier("top_rate", "normfactor"),
            ),
            sample(
                "other",
                other,
                histosys("scale", other),
                errors(f"simulation_{name}", "staterror", other),
                errors(f"sideband_{name}", "shapesys", other),
                factor=modifier("fake_rate", "shapefactor") if size == 2 else None,
            ),
        ]
        channels.append({"name": name, "samples": samples})
        observations.append({"name": name, "data": rng.poisson(top + other).tolist()})
    settings = {"auxdata": [1.0], "sigmas": [rng.uniform(0.01, 0.05)], "bounds": [[0.5, 1.5]]}
    parameters = [{"name": "lumi", "inits": [1.0], **settings}]
    workspace = {
        "channels": channels,
        "observations": observations,
        "measurements": [{"name": "first", "config": {"poi": "mu", "parameters": parameters}}],
        "version": "1.0.0",
    }
    # As from a file: no object stands in two places.
    return json.loads(json.dumps(workspace))
