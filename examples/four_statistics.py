"""One search with few events, and its 95% limit by each of the four conventions."""

import gpjax
from gpjax import nuisances

model = gpjax.Model.from_processes(
    signal={"signal": [1.6, 0.9]},
    background={"diboson": [1.9, 0.4], "fakes": [0.9, 0.3]},
    nuisances={
        "efficiency": nuisances.Scale({"signal": 1.15, "diboson": 1.15}),
        "theory": nuisances.Scale({"diboson": [1.3, 1.5]}),
        "sideband": nuisances.Sideband(3, {"fakes": [0.3, 0.1]}),
    },
)
observed = [2, 0]

methods = {
    "marginal": gpjax.Exact(),
    "nominal, toys": gpjax.Toys(200_000, 0, statistic="nominal"),
    "profile, toys": gpjax.Toys(50_000, 0, statistic="profile"),
    "profile, asymptotic": gpjax.Asymptotic(),
}
limits = {name: gpjax.upper_limit(model, observed, method=m) for name, m in methods.items()}
for name, limit in limits.items():
    error = "" if limit.error is None or limit.error < 5e-4 else f" ± {limit.error:.3f}"
    print(f"{name:<20} s < {limit.value:.3f}{error}")
