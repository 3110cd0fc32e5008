"""The arguments of `fit` and `problem`: checked when they are concrete, screened when traced."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxinv.acoustic.normal._forward import checked_top
from jaxinv.core import _checks
from jaxinv.core._doubts import Doubts, checked_doubts
from jaxinv.core._failure import all_positive, screen, until_first_false
from jaxinv.core._series import fast_length

_LEAST_MARGIN = 32  # samples; enough for the two ends of the record to be unrelated


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """The choices that shape the compiled program."""

    samples: int
    taps: int
    blocky: bool
    free_surface: bool
    multiples: bool
    coupled: bool
    robust: bool

    @property
    def period(self) -> int:
        return fast_length(self.samples + max(self.taps, _LEAST_MARGIN))


class Line(NamedTuple):
    """The arguments that differ from trace to trace."""

    trace: Float[Array, "trace n"]
    prior: Float[Array, "trace n"]
    wavelet: Float[Array, "trace taps"]
    noise: Float[Array, "trace"]
    top: Float[Array, "trace"] | None


class Settings(NamedTuple):
    """The numbers that all traces share."""

    prior_width: Float[Array, ""]
    prior_noise: Float[Array, ""]
    weight: Float[Array, ""]
    lateral: Float[Array, ""]
    doubts: Doubts


def checked(
    trace: ArrayLike,
    prior: ArrayLike,
    wavelet: ArrayLike | None,
    noise: ArrayLike,
    top: ArrayLike | None,
    settings: dict[str, Any],
    doubts: tuple[ArrayLike | None, ...],
    *,
    penalty: str,
    free_surface: bool,
    multiples: bool,
    robust: bool,
) -> tuple[Line, Settings, Options]:
    trace = _checks.as_series("trace", trace)
    batch, dtype = trace.shape[:-1], trace.dtype
    prior, noise = _checks.as_real("prior", prior, dtype), _checks.as_real("noise", noise, dtype)
    wavelet = _checks.as_wavelet([1.0] if wavelet is None else wavelet, dtype)
    _checks.positive("prior", prior)
    _checks.positive("noise", noise)
    if (known := _checks.concrete(wavelet)) is not None and not known.any(axis=-1).all():
        raise ValueError("wavelet must not be zero throughout.")
    line = Line(
        trace,
        _checks.broadcast("prior", prior, trace.shape),
        _checks.broadcast("wavelet", wavelet, (*batch, wavelet.shape[-1])),
        _checks.broadcast("noise", noise, batch),
        None if top is None else checked_top(top, trace),
    )
    _checks.one_of("penalty", penalty, ("smooth", "blocky"))
    lateral = settings.pop("lateral")
    if lateral is not None and not batch:
        raise ValueError("lateral needs a line of traces, but trace has only one axis.")
    declared = checked_doubts(dtype, **dict(zip(Doubts._fields, doubts, strict=True)))
    if declared.top_std is not None and top is None:
        raise ValueError("top_std needs top, the impedance whose error it is.")
    numbers = {name: _checks.positive_number(name, x, dtype) for name, x in settings.items()}
    numbers["lateral"] = not_negative("lateral", 0.0 if lateral is None else lateral, dtype)
    options = Options(
        samples=trace.shape[-1],
        taps=wavelet.shape[-1],
        blocky=penalty == "blocky",
        free_surface=bool(free_surface and multiples),
        multiples=bool(multiples),
        coupled=lateral is not None,
        robust=bool(robust),
    )
    return line, Settings(**numbers, doubts=declared), options


def not_negative(name: str, value: ArrayLike, dtype: Any) -> Float[Array, ""]:
    number = _checks.as_real(name, value, dtype, ndim=0)
    _checks.non_negative(name, number)
    return number


def screened(
    line: Line, settings: Settings, options: Options
) -> tuple[Line, Settings, Bool[Array, "trace"], Bool[Array, "trace n"]]:
    """Stand-ins for what `checked` would refuse; which traces are physical; which data count."""
    shared = all_positive(settings[:3], 1 + settings.lateral) & (settings.lateral >= 0)
    shared &= settings.doubts.physical

    def one(own: Line) -> tuple[Line, Array]:
        physical = all_positive(own.prior, own.noise, own.top, jnp.abs(own.wavelet).max())
        others = own._replace(trace=jnp.zeros_like(own.trace))  # its NaNs are dealt with below
        return screen(others, physical=physical)[0], physical & shared

    others, physical = jax.vmap(one)(line)
    present = until_first_false(jnp.isfinite(line.trace)) & physical[:, None]
    if options.coupled:
        present &= (line.trace != 0).any(axis=-1, keepdims=True)
    line = others._replace(trace=jnp.where(present, line.trace, 0))
    return line, screen(settings, physical=shared)[0], physical, present
