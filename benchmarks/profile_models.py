"""The pyhf workspaces that the benchmarks build for themselves. All their numbers are made up."""

import numpy as np
from numpy.typing import ArrayLike


def _sample(name: str, data: np.ndarray, modifiers: list[tuple]) -> dict:
    listed = [dict(zip(("name", "type", "data"), entry, strict=True)) for entry in modifiers]
    return {"name": name, "data": data.tolist(), "modifiers": listed}


def _document(channels: list[dict], observations: list[dict], settings: list[dict]) -> dict:
    measurements = [{"name": "benchmark", "config": {"poi": "mu", "parameters": settings}}]
    parts = {"channels": channels, "observations": observations, "measurements": measurements}
    return parts | {"version": "1.0.0"}


def workspace(
    yields: dict[str, dict[str, ArrayLike]], shapes: int, scales: int, free: str | None = None
) -> dict:
    """From each channel's samples, the signal first. Every bin also has a `staterror`."""
    rng, channels, observations = np.random.default_rng(0), [], []

    def sample(channel: str, name: str, data: np.ndarray, signal: bool) -> dict:
        modifiers = [("mu", "normfactor", None)] if signal else []
        modifiers += [(f"{name} rate", "normfactor", None)] if name == free else []
        modifiers += [] if signal else [(f"stat_{channel}", "staterror", (0.1 * data).tolist())]
        for i in range(shapes):
            up, down = rng.normal(0, 0.15 / shapes**0.5, len(data)), rng.uniform(0.5, 1.2)
            ends = {"hi_data": data * (1 + up), "lo_data": data * (1 - down * up)}
            modifiers.append((f"n{i}", "histosys", {key: x.tolist() for key, x in ends.items()}))
        for i in range(shapes, shapes + scales):
            up = rng.normal(0, 0.2 / scales**0.5)
            modifiers.append((f"n{i}", "normsys", {"hi": 1 + up, "lo": 1 - 0.9 * up}))
        return _sample(name, data, modifiers)

    for channel, given in yields.items():
        rows = np.array(list(given.values()), float)
        samples = [sample(channel, name, rows[i], i == 0) for i, name in enumerate(given)]
        channels.append({"name": channel, "samples": samples})
        observations.append({"name": channel, "data": rng.poisson(rows[1:].sum(0)).tolist()})
    return _document(channels, observations, [])


def five_bins() -> dict:
    """15 nuisances: four shapes, six normalisations and five for the bins."""
    yields = {"signal": [1, 2.5, 4, 3, 1], "top": [20, 14, 9, 5, 2], "other": [6, 5, 4, 3, 2]}
    return workspace({"search": yields}, 4, 6)


def atlas_sized() -> dict:
    """As ATLAS's SUSY-2018-31, region A: six bins, nine samples, 64 parameters."""
    minor = {f"minor{i}": np.array([0.5, 0.3, 0.15]) * 0.4 * (i + 1) ** 0.7 for i in range(7)}
    search = {"signal": [0.1, 0.6, 3], "top": [6.3, 4, 1.8]} | minor
    control = {"signal": [0.1, 0.7, 1.5], "top": [119, 51, 20]} | {
        k: 7 * x for k, x in minor.items()
    }
    return workspace({"search": search, "control": control}, 47, 9, free="top")


def falling(bins: int, nuisances: int) -> dict:
    """A flat signal on a falling background. Half of the nuisances are shapes."""
    top = np.linspace(30, 3, bins)
    yields = {"signal": np.full(bins, 5 / bins**0.5), "top": top, "other": top / 3}
    return workspace({"search": yields}, nuisances // 2, nuisances // 2)


# Each region's bins, and for each sample its events and how many of its bins have a nuisance.
_HTT_REGIONS = {
    "no_b_tag": (31, {"signal": (1000, 0), "fakes": (90e3, 14), "ztt": (16e3, 24), "top": (250, 0),
                      "zll": (2300, 0), "diboson": (300, 0), "w": (100, 0)}),
    "b_tag": (18, {"signal": (200, 0), "fakes": (2000, 15), "ztt": (750, 8), "top": (700, 9),
                   "zll": (40, 0), "diboson": (100, 2), "w": (20, 0)}),
    "top_control": (31, {"top": (67e3, 30), "fakes": (300, 12), "ztt": (150, 5), "zll": (15, 0),
                         "diboson": (10e3, 1), "w": (600, 1)}),
    "z_control": (1, {"zll": (17e6, 1), "top": (11e3, 0), "fakes": (700, 0), "ztt": (7000, 0),
                      "diboson": (33e3, 0), "w": (1000, 0)}),
    "z_control_b_tag": (1, {"zll": (300e3, 1), "top": (34e3, 0), "fakes": (150, 0),
                            "ztt": (100, 0), "diboson": (5000, 0), "w": (60, 0)}),
}  # fmt: skip
# The free factors, and the samples of which regions each scales.
_HTT_FACTORS = {
    "top_rate": {(region, "top") for region in _HTT_REGIONS},
    "z_rate": {("no_b_tag", "ztt"), ("z_control", "zll")},
    "z_rate_b_tag": {("b_tag", "ztt"), ("z_control_b_tag", "zll")},
}
# Which of the 20 shapes move a sample.
_HTT_SHAPES = {
    "signal": range(4),
    "diboson": range(4),
    "top": range(5),
    "ztt": [*range(4), *range(5, 10)],
    "fakes": range(10, 20),
}


def htt_sized() -> dict:
    """As the H → ττ card of Combine's long exercise: 82 bins in five regions, and 171 parameters.

    They are s, 24 normalisations, 20 shapes, 123 shapes that move one bin of one sample, and three
    free factors. One control region holds 17 million events. The data come from shifted yields, so
    that the fit has to pull the nuisances.
    """
    rng, channels, observations = np.random.default_rng(0), [], []
    scale_sizes, scale_pulls = rng.uniform(0.01, 0.08, 24), rng.normal(0, 0.7, 24)
    shape_pulls = rng.normal(0, 0.7, 20)

    def sample(region: str, name: str) -> tuple[dict, np.ndarray]:
        """The sample, and its shifted yields."""
        bins, samples = _HTT_REGIONS[region]
        events, uncertain_bins = samples[name]
        x = (np.arange(bins) + 0.5) / bins
        peak = 0.65 if name == "signal" else rng.uniform(0.3, 0.45)
        data = (1 + ((x - peak) / 0.2) ** 2) ** -3.5
        data *= events / data.sum()
        modifiers, shift = [("mu", "normfactor", None)] * (name == "signal"), np.zeros(bins)
        for factor, scaled in _HTT_FACTORS.items():
            modifiers += [(factor, "normfactor", None)] * ((region, name) in scaled)
        # As in the card, the largest sample has its free factor and no other normalisation.
        for i in rng.choice(24, 4 * (events < 1e6), replace=False):
            up = scale_sizes[i]
            modifiers.append((f"scale{i}", "normsys", {"hi": 1 + up, "lo": 1 / (1 + up)}))
            shift += scale_pulls[i] * up

        def add_shape(label: str, up: np.ndarray, down: np.ndarray) -> None:
            ends = {"hi_data": (data * (1 + up)).tolist(), "lo_data": (data * (1 + down)).tolist()}
            modifiers.append((label, "histosys", ends))

        for i in _HTT_SHAPES.get(name, ()) if bins > 1 else ():
            up = rng.normal(0, 0.02) + rng.normal(0, 0.1) * (x - peak) + rng.normal(0, 0.003, bins)
            add_shape(f"shape{i}", up, -rng.uniform(0.7, 1.2) * up)
            shift += shape_pulls[i] * up
        for i in np.argsort(data)[:uncertain_bins]:
            up = np.where(np.arange(bins) == i, min(0.7 / data[i] ** 0.5, 0.5), 0)
            add_shape(f"{region}_{name}_bin{i}", up, -up)
        return _sample(name, data, modifiers), data * np.exp(shift) * (name != "signal")

    for region, (_, names) in _HTT_REGIONS.items():
        samples, shifted = zip(*(sample(region, name) for name in names), strict=True)
        channels.append({"name": region, "samples": list(samples)})
        observations.append({"name": region, "data": rng.poisson(sum(shifted)).tolist()})
    settings = [{"name": name, "bounds": [[0.5, 2]]} for name in _HTT_FACTORS]
    return _document(channels, observations, settings)
