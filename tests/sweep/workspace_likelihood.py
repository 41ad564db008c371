"""A workspace's yields and constraints, as pyhf has them."""

import functools

import numpy as np
import pyhf

from tests.sweep.likelihood import Parameter, Part, bin_names


def pyhf_model(workspace, batch_size=None):
    poi = workspace["measurements"][0]["config"]
    spec = {"channels": workspace["channels"], "parameters": poi["parameters"]}
    return pyhf.Model(spec, poi_name=poi["poi"], batch_size=batch_size, validate=False)


def parameter_names(config, label=""):
    """In pyhf's order. A constraint that acts on one bin belongs to its own part."""
    names = []
    for name in config.par_order:
        group = config.param_set(name)
        if name == config.poi_name:
            names.append("s")
        elif group.is_scalar:
            names.append(name)
        else:
            own = label if group.constrained else ""
            names += [f"{own}{name}[{i}]" for i in range(group.n_parameters)]
    return names


def pyhf_nll(workspace, points):
    """pyhf's own -log L at each of these dicts."""
    model = pyhf_model(workspace)
    counts = {entry["name"]: entry["data"] for entry in workspace["observations"]}
    data = [n for name in model.config.channels for n in counts[name]] + model.config.auxdata
    names = parameter_names(model.config)
    return np.array([-model.logpdf([x[name] for name in names], data)[0] for x in points])


def _constraints(group):
    """The kind, the datum and the width for each of the group's parameters."""
    if not group.constrained:
        return [(None, 0.0, 1.0)] * group.n_parameters
    if group.pdf_type == "poisson":
        return [
            ("poisson", n, 1 / tau) for n, tau in zip(group.auxdata, group.factors, strict=True)
        ]
    return [("gaussian", *pair) for pair in zip(group.auxdata, group.width(), strict=True)]


def workspace_part(label, workspace):
    batched = functools.cache(lambda size: pyhf_model(workspace, size))
    config = batched(None).config
    names = parameter_names(config, label)
    constraints = [c for name in config.par_order for c in _constraints(config.param_set(name))]
    starts = dict(zip(names, config.suggested_init(), strict=True))
    parameters = {
        name: Parameter(starts[name], *bounds, *constraint)
        for name, bounds, constraint in zip(
            names, config.suggested_bounds(), constraints, strict=True
        )
    }
    fixed = zip(names, config.suggested_fixed(), strict=True)
    counts = {entry["name"]: entry["data"] for entry in workspace["observations"]}

    def yields(values):
        points = np.transpose([values[name] for name in names])
        return batched(len(points)).expected_actualdata(points)

    return Part(
        channels=[
            x for name in config.channels for x in bin_names(label + name, len(counts[name]))
        ],
        observed=np.concatenate([counts[name] for name in config.channels]).astype(float),
        parameters=parameters | {"s": Parameter(1.0)},
        yields=yields,
        frozen={name: starts[name] for name, held in fixed if held},
    )
