"""What a gpjax user runs for the five-channel table: the observed and expected limits."""

import gpjax

model = gpjax.Model(
    [0.034, 0.019, 0.026, 0.020, 0.006], [6.7, 5.0, 11.2, 10.4, 4.3], [2.0, 1.7, 2.5, 2.6, 1.4]
)
print(gpjax.upper_limit(model, [8, 6, 10, 12, 4]), gpjax.expected_limit(model))
