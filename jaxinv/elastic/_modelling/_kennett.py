"""Kennett's recursion, from the half-space up:

    R ← E (r_above + Tᵀ R (I − r_below R)⁻¹ T) E,    E = diag(exp(−iω q h)).

R is symmetric. Written over a common denominator w, as w·(1, R_pp, R_ps, R_ss, det R), the step is
linear: one 5×5 matrix for all frequencies, then phases. No factor grows, whatever is evanescent.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxinv.elastic._medium import Material, Medium
from jaxinv.elastic._modelling import _interface, _phase
from jaxinv.elastic._modelling._matrix import Matrix, reciprocal

State = Complex[Array, "5 frequency"]
Step = tuple[Complex[Array, "... 5 5"], Complex[Array, "... 2"]]

# How many times each entry of the state crosses a layer as a P wave and as an S wave.
_CROSSINGS = np.array([[0, 0], [2, 0], [1, 1], [0, 2], [2, 2]])


def reflection(
    medium: Medium, slowness: Float[Array, ""], frequency: Array, *, free_surface: bool
) -> Complex[Array, "3 frequency"]:
    """R_pp, R_ps and R_ss at the top of the first layer, for Re(frequency) ≥ 0."""
    matrices, times = _layers(_neighbourhoods(medium, slowness))
    state, _ = _climb(matrices, times, frequency)
    if free_surface:
        state = _product(_surface(medium, slowness), state)
    return state[1:4] * reciprocal(state[:1])


def sensitivities(
    medium: Medium, slowness: Float[Array, ""], frequency: Array, *, free_surface: bool
) -> tuple[Complex[Array, "3 frequency"], Complex[Array, "interface 4 3 frequency"]]:
    """`reflection`, and its derivatives by each thickness and by the material beneath it.

    One pass up and one down give them all, where forward-mode differentiation takes a pass each.
    """
    (matrices, times), all_slopes = _linearised_layers(_neighbourhoods(medium, slowness))
    slopes = tuple(slope[..., 1:] for slope in all_slopes)
    state, states = _climb(matrices, times, frequency)
    surface = _surface(medium, slowness) if free_surface else jnp.eye(5, dtype=state.dtype)
    state = _product(surface, state)
    inverse = reciprocal(state[:1])
    response = state[1:4] * inverse
    readout = surface[1:4, :, None] - response[:, None] * surface[:1, :, None]

    def descend(adjoint: Array, inputs: tuple) -> tuple[Array, Array]:
        matrix, time, (matrix_slope, time_slope), below = inputs
        phases = _phase.delay(time[:, None] * frequency[None])
        adjoint = adjoint * _factors(phases, below)[None]
        lag = (_CROSSINGS.astype(time.dtype) @ time_slope).T[..., None] * frequency[None, None]
        change = _product(jnp.moveaxis(matrix_slope, -1, 0), below)
        change -= 2j * jnp.pi * lag * _product(matrix, below)[None]
        total = sum(change[:, None, k] * adjoint[None, :, k] for k in range(5))
        return _product(matrix.T, adjoint), jnp.asarray(total)

    _, local = jax.lax.scan(descend, readout * inverse[None], (matrices, times, slopes, states))
    # A material is also the upper side of the next interface.
    as_upper = jnp.concatenate([local[1:, 1:4], jnp.zeros_like(local[:1, 1:4])])
    return response, jnp.concatenate([local[:, :1], local[:, 4:] + as_upper], axis=1)


def _neighbourhoods(medium: Medium, slowness: Array) -> Float[Array, "interface 8"]:
    """All that one step depends on: slowness, thickness, and the materials above and below."""
    values = jnp.stack([medium.vp, medium.vs, medium.density], axis=1)
    first = jnp.stack(jnp.broadcast_arrays(slowness, medium.thickness), axis=1)
    return jnp.concatenate([first, values[:-1], values[1:]], axis=1)


@jax.custom_jvp
def _layers(neighbourhoods: Float[Array, "interface 8"]) -> Step:
    return jax.vmap(_layer)(neighbourhoods)


def _linearised_layers(neighbourhoods: Float[Array, "interface 8"]) -> tuple[Step, Step]:
    slopes, values = jax.vmap(jax.jacfwd(lambda x: (_layer(x),) * 2, has_aux=True))(neighbourhoods)
    return values, slopes


@_layers.defjvp
def _layers_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Step, Step]:
    """With so few inputs, a whole Jacobian compiles much faster than the transposed formulas."""
    values, slopes = _linearised_layers(*primals)
    change = tangents[0].astype(values[0].dtype)
    matrices, times = (jnp.einsum("l...k,lk->l...", s, change, precision="highest") for s in slopes)
    return values, (matrices, times)


def _layer(neighbourhood: Float[Array, "8"]) -> Step:
    """The matrix of an interface, and the one-way P and S times of the layer above it."""
    slowness, thickness = neighbourhood[:2]
    above, below = Material(*neighbourhood[2:5]), Material(*neighbourhood[5:])
    from_above, through, from_below = _interface.scatter(above, below, slowness, evanescent=True)
    matrix = _product(_add(from_above), _product(_transmit(through), _reverberate(from_below)))
    vertical = _interface.vertical_slowness(neighbourhood[2:4], slowness, evanescent=True)
    return matrix, thickness * vertical


def _surface(medium: Medium, slowness: Float[Array, ""]) -> Complex[Array, "5 5"]:
    top = Material(medium.vp[0], medium.vs[0], medium.density[0])
    return _reverberate(_interface.free_surface_reflection(top, slowness, evanescent=True))


def _climb(
    matrices: Complex[Array, "interface 5 5"],
    times: Complex[Array, "interface 2"],
    frequency: Array,
) -> tuple[State, Complex[Array, "interface 5 frequency"]]:
    """The state at the surface, and just below each interface."""

    @partial(jax.checkpoint, prevent_cse=False)
    def step(state: State, inputs: tuple[Array, Array, Array]) -> tuple[State, State]:
        matrix, time, phases = inputs
        phases = _phase.known_delay(phases, time[:, None] * frequency[None])
        return _product(matrix, state) * _factors(phases, state), state

    # Phases are fastest when made all at once, but their derivatives take less room layer by layer.
    phases = _phase.delay(times[..., None] * frequency[None, None])
    half_space = jnp.zeros((5, len(frequency)), matrices.dtype).at[0].set(1)
    return jax.lax.scan(step, half_space, (matrices, times, phases), reverse=True)


def _factors(phases: Complex[Array, "2 frequency"], below: State) -> State:
    """The phase of each entry, times a scale that keeps the denominator of order one."""
    p_wave, s_wave = phases
    both = p_wave * s_wave
    scale = jax.lax.stop_gradient(1 / (jnp.abs(below[0].real) + jnp.abs(below[0].imag)))
    return jnp.stack([jnp.ones_like(both), p_wave**2, both, s_wave**2, both**2]) * scale[None]


def _reverberate(r: Matrix) -> Complex[Array, "5 5"]:
    """R → R (I − r R)⁻¹."""
    return jnp.array(
        [
            [1, -r.pp, -2 * r.ps, -r.ss, r.determinant()],
            [0, 1, 0, 0, -r.ss],
            [0, 0, 1, 0, r.ps],
            [0, 0, 0, 1, -r.pp],
            [0, 0, 0, 0, 1],
        ],
        r.pp.dtype,
    )


def _transmit(t: Matrix) -> Complex[Array, "5 5"]:
    """R → tᵀ R t."""
    return jnp.array(
        [
            [1, 0, 0, 0, 0],
            [0, t.pp**2, 2 * t.pp * t.ps, t.ps**2, 0],
            [0, t.pp * t.sp, t.pp * t.ss + t.ps * t.sp, t.ps * t.ss, 0],
            [0, t.sp**2, 2 * t.sp * t.ss, t.ss**2, 0],
            [0, 0, 0, 0, t.determinant() ** 2],
        ],
        t.pp.dtype,
    )


def _add(r: Matrix) -> Complex[Array, "5 5"]:
    """R → r + R."""
    return jnp.array(
        [
            [1, 0, 0, 0, 0],
            [r.pp, 1, 0, 0, 0],
            [r.ps, 0, 1, 0, 0],
            [r.ss, 0, 0, 1, 0],
            [r.determinant(), r.ss, -2 * r.ps, r.pp, 1],
        ],
        r.pp.dtype,
    )


def _product(left: Array, right: Array) -> Array:
    return jnp.einsum("...ij,...jk->...ik", left, right, precision="highest")
