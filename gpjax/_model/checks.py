"""What counts as good input. Known values raise; traced ones give a verdict at run time."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gpjax._numerics.arrays import AnyArray

MAX_CHANNELS = 10_000
MAX_EXPECTED = 1e9
MAX_OBSERVED = 2 * MAX_EXPECTED
MAX_SIGMAS = 8

Numbers = ArrayLike | Sequence[Any]


class Fault(NamedTuple):
    """Where `mask` is true, `values` of the argument `name` are wrong, and `hint` says why."""

    name: str
    values: AnyArray
    mask: AnyArray
    hint: str
    per_channel: bool = True


def traced(value: object) -> TypeGuard[jax.Array]:
    return isinstance(value, jax.core.Tracer)


def known(value: object) -> np.ndarray | None:
    """The value as a NumPy array, if Python can see it. It can under a bare `grad`."""
    if traced(value):
        value = jax.lax.stop_gradient(value)
    return None if traced(value) else np.asarray(value, float)


def array(name: str, value: object) -> AnyArray:
    """Real numbers as a float64 NumPy array, or as a JAX array if any of them is traced."""
    if traced(value) or (
        isinstance(value, list | tuple) and any(map(traced, jax.tree.leaves(value)))
    ):
        value = jnp.asarray(value)
        if not jnp.iscomplexobj(value):
            return value
    try:
        given = np.asarray(value)
        real = given.dtype.kind in "fiu" or all(isinstance(x, numbers.Real) for x in given.flat)
        if real and not np.ma.is_masked(value):
            return given.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} is {value!r:.80}; give a real number, or an array of them")


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """A size that must be known before anything is compiled."""
    number = array(name, value)
    if traced(number):
        raise ValueError(f"{name} is traced; it sets a size, so pass it as a Python integer")
    if isinstance(value, bool) or number.ndim or not (low <= number <= high and number % 1 == 0):
        raise ValueError(f"{name} is {value!r:.80}; give a whole number from {low} to {high:,}")
    return int(number)


def one_of(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r:.80}; choose one of {', '.join(choices)}")


def check_key(key: object) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is None:
        good = isinstance(key, int) and not isinstance(key, bool) and -(2**63) <= key < 2**63
    else:
        single = jnp.issubdtype(dtype, jax.dtypes.prng_key) or jnp.issubdtype(dtype, jnp.integer)
        good = (single and shape == ()) or (shape == (2,) and dtype == np.uint32)
    if not good:
        raise ValueError(f"key is {key!r:.80}; give one JAX key, or an integer seed under 2**63")


def amount(name: str, x: AnyArray, per_channel: bool = True) -> Fault:
    return Fault(
        name, x, ~((x >= 0) & (x < np.inf)), "it must be finite and not negative", per_channel
    )


def finite(name: str, x: AnyArray, per_channel: bool = True) -> Fault:
    return Fault(name, x, ~((x > -np.inf) & (x < np.inf)), "it must be finite", per_channel)


def model_faults(arrays: Mapping[str, AnyArray], prior: str) -> Iterator[Fault]:
    b, sigma = arrays["background"], arrays["background_sigma"]
    yield from (amount(name, values) for name, values in arrays.items())
    for name in ("background", "background_sigma"):
        limit = f"the limit is {MAX_EXPECTED:,.0f} events in a channel"
        yield Fault(name, arrays[name], arrays[name] > MAX_EXPECTED, limit)
    if prior == "normal":
        # The slack lets sqrt(b) pass, even if it was taken in float32.
        slack = 1 + 1e-6
        hint = (
            'its square exceeds the background, where prior="normal" is not a distribution'
            ' (σ² > b); use prior="truncated_normal"'
        )
        yield Fault("background_sigma", sigma, sigma**2 > b * slack, hint)
    if prior in ("gamma", "lognormal"):
        for name in ("signal", "background"):
            width = arrays[f"{name}_sigma"]
            hint = (
                f'prior="{prior}" needs a {name} above zero for that; use prior="truncated_normal"'
            )
            yield Fault(f"{name}_sigma", width, (width > 0) & (arrays[name] == 0), hint)


def signal_faults(signal: AnyArray, advice: str = "") -> Iterator[Fault]:
    # A file may give a channel a negative signal, from interference or from event weights.
    hint = "there is no signal in any channel, and at least one needs some" + advice
    yield Fault("signal", signal, (signal <= 0) & (signal <= 0).all(), hint)


def count_faults(n: AnyArray, whole: bool = True) -> Iterator[Fault]:
    yield amount("observed", n)
    if whole:
        hint = (
            "counts are whole numbers, except to the profile statistic; for the limit that a"
            " background predicts, use expected_limit"
        )
        yield Fault("observed", n, n % 1 != 0, hint)
    yield Fault("observed", n, n > MAX_OBSERVED, f"the limit is {MAX_OBSERVED:,.0f} in a channel")


def s_faults(
    s: AnyArray, signal: AnyArray, background: AnyArray, positive: bool = False
) -> Iterator[Fault]:
    yield amount("s", s, per_channel=False)
    # A limit on a large, uncertain background is several times that background.
    most = MAX_EXPECTED + 20 * background.max()
    hint = f"that is over the limit of {MAX_EXPECTED:,.0f} expected events in a channel"
    yield Fault("s", s, s * signal.max() > most, hint, per_channel=False)
    if positive:
        yield Fault(
            "s",
            s,
            s == 0,
            "the likelihood ratio needs a signal to look for, so give s > 0",
            per_channel=False,
        )


def cl_faults(cl: AnyArray) -> Iterator[Fault]:
    hint = "give a fraction between 0 and 1, such as 0.95 for 95%"
    yield Fault("cl", cl, ~((cl > 0) & (cl < 1)), hint, per_channel=False)


def sigma_faults(k: AnyArray) -> Iterator[Fault]:
    hint = f"give numbers of standard deviations from -{MAX_SIGMAS} to {MAX_SIGMAS}"
    yield Fault("sigmas", k, ~((k >= -MAX_SIGMAS) & (k <= MAX_SIGMAS)), hint, per_channel=False)


def polynomial_faults(n: AnyArray, alpha: AnyArray, beta: AnyArray, most: float) -> Iterator[Fault]:
    whole = (n >= 0) & (n <= most) & (n % 1 == 0)
    yield Fault("n", n, ~whole, f"give whole numbers from 0 to {most:,.0f}", per_channel=False)
    for name, x in (("alpha", alpha), ("beta", beta)):
        yield finite(name, x, per_channel=False)


def broadcast_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the shapes of {listed} must broadcast together") from None


def failures(faults: Iterator[Fault], names: Sequence[str] | None = None) -> AnyArray:
    """Raise for the first known fault. Returns where the traced values have one, channels aside."""
    bad: AnyArray = np.zeros((), bool)
    with np.errstate(all="ignore"):
        for fault in faults:
            mask = known(fault.mask) if traced(fault.mask) else fault.mask
            if mask is None:
                bad = bad | (fault.mask.any(axis=-1) if fault.per_channel else fault.mask)
            elif mask.any():
                raise ValueError(_describe(fault, tuple(np.argwhere(mask)[0]), names))
    return bad


def _describe(fault: Fault, index: tuple[int, ...], names: Sequence[str] | None) -> str:
    where = ""
    if fault.per_channel:
        where = f" in channel {index[-1]}" + (f" ({names[index[-1]]!r})" if names else "")
    return f"{fault.name}{where} is {shown(fault.values, index)}: {fault.hint}"


def shown(values: ArrayLike, index: tuple[int, ...] = ()) -> str:
    """One of the values, for a message."""
    seen = known(values)
    return "wrong" if seen is None else f"{seen[index]:.12g}"
