"""Combine BaBar's and Belle's searches for τ → μγ, and compare with HFLAV's combination."""

import gpjax

# The inputs and the published limit are HFLAV's (arXiv:1612.07233).
model = gpjax.Model(
    signal=[58_755_200, 49_858_380],  # τ decays × efficiency: s is the branching fraction
    background=[3.6, 13.9],
    background_sigma=[0.7, 5.0],
    names=["BaBar", "Belle"],
)
limit = gpjax.upper_limit(model, [2, 10], cl=0.9, method=gpjax.Toys(1_000_000, key=0))

print("B(tau -> mu gamma) at 90% CL")
print(f"1,000,000 toys  < {limit.value:.3e} ± {limit.error:.1e}")
print("HFLAV publishes < 5.0e-08")
