"""The table in docs/jax.md: how far Saddlepoint's 95% limits are from Exact's."""

import numpy as np

import gpjax

print("| channels | b ± σ in each | observed = b | −2σ | −1σ | median | +1σ | +2σ |")
print("|---" * 8 + "|")
ONE, THREE = [1], [1, 0.6, 0.3]
cases = [(ONE, b, 0.15 * b) for b in (1, 3, 10, 30, 100)] + [(ONE, 100, 30)]
for signal, b, sigma in cases + [(THREE, b, 0.15 * b) for b in (1, 3, 10)]:
    model = gpjax.Model(signal, b, sigma)
    smooth, exact = (
        np.append(
            gpjax.upper_limit(model, [b] * len(signal), method=method).value,
            gpjax.expected_limit(model, method=method).value,
        )
        for method in (gpjax.Saddlepoint(), gpjax.Exact())
    )
    errors = " | ".join(f"{round(100 * x, 1) + 0:+.1f}%" for x in smooth / exact - 1)
    print(f"| {len(signal)} | {b} ± {sigma:g} | {errors} |")
