"""The public edge: arguments are checked here, cast to float64, and failures are reported."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gpjax._likelihood.channels import Channels
from gpjax._likelihood.layout import Layout, bucket
from gpjax._model import checks, histograms
from gpjax._model.model import ARRAYS, Model, own_width
from gpjax._numerics.loops import tracing
from gpjax._numerics.status import ADVICE, Status

P = ParamSpec("P")
T = TypeVar("T")

MAX_CELLS = 21_000_000
MAX_CONVOLUTION = 2e10

_NEEDS_X64 = (
    "gpjax differentiates in float64 only. Add this line at the top of your program:"
    ' jax.config.update("jax_enable_x64", True)'
)


def without_gradient(tree: T, message: str) -> T:
    """`tree`, set to raise `message` if a derivative passes through it."""

    @jax.custom_jvp
    def guard(x: Any) -> Any:
        return x

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise ValueError(message)

    return jax.tree.map(
        lambda x: guard(x) if checks.traced(x) and jnp.issubdtype(x.dtype, jnp.floating) else x,
        tree,
    )


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Run in float64 whatever the caller's setting, and return JAX arrays."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if not jax.config.read("jax_enable_x64") and any(
            map(checks.traced, jax.tree.leaves((args, kwargs)))
        ):
            args, kwargs = without_gradient((args, kwargs), _NEEDS_X64)
        with jax.enable_x64(True):
            return jax.device_put(function(*args, **kwargs))

    return wrapper


def _double(x: Any) -> Any:
    return x.astype(float) if checks.traced(x) else x


class Inputs:
    """One call's arguments. Traced faults are gathered in `bad`, and stood in for."""

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise ValueError(f"model is a {type(model).__name__}; build one with gpjax.Model")
        arrays = {name: checks.array(name, getattr(model, name)) for name in ARRAYS}
        if any(x.ndim != 1 or x.shape != arrays["signal"].shape for x in arrays.values()):
            raise ValueError(
                "model must hold one value per channel; use jax.vmap for a batch of models"
            )
        smear = arrays["signal_sigma"]
        smeared = vars(model)["_smeared"] if checks.traced(smear) else bool(smear.any())
        self.model, self.size = model, len(smear)
        self.bad = checks.failures(checks.model_faults(arrays, model.prior), model.names)
        if not smeared:
            self.bad = self.bad | (smear != 0).any()
        stand_in = dict(zip(ARRAYS, (1.0, 1.0, 0.0, 0.0), strict=True))
        safe = {name: self._mend(x, self.bad, stand_in[name]) for name, x in arrays.items()}
        self.channels = Channels(**safe, prior=model.prior, smeared=smeared)
        self._known_counts: np.ndarray | None = None

    @staticmethod
    def _mend(x: Any, bad: Any, stand_in: float) -> Any:
        if not checks.traced(bad):
            return _double(x)
        # The stand-in keeps the derivative of x, so that a failure's NaN reaches it.
        x = jnp.asarray(x, float)
        finite = jnp.where(jnp.isfinite(x), x, 0.0)
        return jnp.where(bad, stand_in + (finite - jax.lax.stop_gradient(finite)), x)

    def _take(self, x: Any, faults: Any, stand_in: float, per_channel: bool = False) -> Any:
        bad = checks.failures(faults, self.model.names)
        self.bad = self.bad | bad
        return self._mend(x, bad[..., None] if per_channel else bad, stand_in)

    @staticmethod
    def as_given(value: Any) -> Any:
        return _double(checks.array("argument", value))

    def counts(self, value: Any) -> Any:
        """`observed` as an array [..., channels], with its values not yet checked."""
        if value is None:
            raise ValueError("observed is None; a blind analysis has only expected_limit")
        if histograms.is_histogram(value):
            value = histograms.contents("observed", value)
        n = checks.array("observed", value)
        n = n.reshape(n.shape or (1,))
        if n.shape[-1] != self.size:
            raise ValueError(
                f"observed has length {n.shape[-1]};"
                f" give one count for each of {self.size} channels"
            )
        return n

    def observed(self, value: Any, batch: bool = False) -> Any:
        n = self.counts(value)
        if n.ndim > 1 and not batch:
            raise ValueError(
                f"observed has shape {n.shape}; give one count per channel,"
                " and use jax.vmap for batches"
            )
        self._known_counts = checks.known(n)
        return self._take(n, checks.count_faults(n), 0.0, per_channel=True)

    def s(self, value: Any, positive: bool = False) -> Any:
        s = checks.array("s", value)
        signal = checks.known(self.model.signal)
        faults = checks.s_faults(s, self.channels.signal if signal is None else signal, positive)
        return self._take(s, faults, 0.0)

    def cl(self, value: Any) -> Any:
        cl = checks.array("cl", value)
        if cl.ndim:
            raise ValueError(
                f"cl has shape {cl.shape}; give one number, and use jax.vmap for several"
            )
        return self._take(cl, checks.cl_faults(cl), 0.95)

    def sigmas(self, value: Any) -> Any:
        sigmas = checks.array("sigmas", value)
        return self._take(sigmas, checks.sigma_faults(sigmas), 0.0)

    def layout(self, s: float = 0.0) -> Layout:
        """Tables for the model at `s`, and for the observed counts where they are known."""
        width = own_width(self.model, s)
        if width is None:
            raise ValueError(
                "this model's background is traced, so its tables cannot be sized; pass"
                " Model(..., max_count=N), with N well above any count that it can give"
            )
        width = max(width, own_width(self.model, s, self._known_counts) or 0)
        return self._affordable(Layout(width, self.model.max_count is not None))

    def likelihood_layout(self) -> Layout:
        """A likelihood needs no table, except that a convolution sums up to the count."""
        width, counts = own_width(self.model), self._known_counts
        if not self.channels.convolved:
            return Layout(min(width or 128, 2048), fixed=True)
        if counts is not None and self.model.max_count is None:
            width = min(width or MAX_CELLS, bucket(counts.max(initial=0) + 1))
        layout = self.layout() if width is None else Layout(width, self.model.max_count is not None)
        return self._affordable(layout, rows=1)

    def beyond_max_count(self, counts: Any) -> Any:
        limit = self.model.max_count
        return np.False_ if limit is None else (counts > limit).any(axis=-1)

    def fits(self, layout: Layout, rows: int | None = None) -> bool:
        cells = self.size * layout.width
        work = cells * (rows or layout.width) * self.channels.convolved
        return cells <= MAX_CELLS and work <= MAX_CONVOLUTION

    def _affordable(self, layout: Layout, rows: int | None = None) -> Layout:
        if self.fits(layout, rows):
            return layout
        limit = f"{MAX_CELLS:,} entries"
        if self.size * layout.width <= MAX_CELLS:
            limit = (
                f"channels × width² = {MAX_CONVOLUTION:.0e} with this prior or with signal_sigma"
            )
        raise ValueError(
            f"the model needs tables of {self.size:,} channels × {layout.width:,} counts,"
            f" and the limit is {limit}; merge channels, or lower the largest background,"
            " error, count or max_count"
        )

    def growing(
        self,
        run: Callable[[Layout], T],
        layout: Layout,
        status: Callable[[T], Any],
        rows: int | None = None,
    ) -> T:
        """`run(layout)`, again with wider tables for as long as Python sees that it needs them."""
        while True:
            out = run(layout)
            if layout.fixed or tracing(out) or not self.fits(layout.grown(), rows):
                return out
            if not np.any(np.asarray(status(out)) == Status.TABLE_TOO_SMALL):
                return out
            layout = layout.grown()

    def report(self, status: Any, *values: Any) -> tuple[Any, ...]:
        """The final status, and `values` with NaN wherever it is not OK. Warns if it can."""
        xp: Any = jnp if any(map(checks.traced, (status, self.bad, *values))) else np
        status = xp.where(self.bad, Status.BAD_INPUT.value, xp.asarray(status)).astype(np.int32)
        seen = checks.known(status)
        for code in [] if seen is None else map(Status, np.unique(seen[seen > 0]).astype(int)):
            warnings.warn(
                f"{code.name}: {ADVICE[code]}. The result is NaN.", RuntimeWarning, stacklevel=4
            )
        # A product, so that a failed point's derivatives are NaN too.
        poison = xp.where(status == Status.OK.value, 1.0, np.nan)
        return status, *(None if x is None else xp.asarray(x) * poison for x in values)
