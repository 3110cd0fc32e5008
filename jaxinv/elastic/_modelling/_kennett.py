"""Kennett's recursion, from the half-space up:

    R ← E (r_above + Tᵀ R (I − r_below R)⁻¹ T) E,    E = diag(exp(−iω q h)).

R is symmetric. Written over a common denominator w, as w·(1, R_pp, R_ps, R_ss, det R), the step is
linear: one 5×5 matrix for all frequencies, then phases. No factor grows, whatever is evanescent.

That matrix needs no Zoeppritz coefficients, whose derivatives are slow to compile. Continuity of
motion and stress carries the impedance Z = α (I + R)(I − R)⁻¹ α, with α² = diag(1/qp, qs), across
an interface as Z ← G Z Gᵀ / det G, where G is real. Each of these maps is linear in the state too.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxinv.elastic._medium import Material, Medium, materials
from jaxinv.elastic._modelling import _interface, _phase
from jaxinv.elastic._modelling._matrix import Matrix, reciprocal

State = Complex[Array, "5 frequency"]
States = Complex[Array, "interface 5 frequency"]
Step = tuple[Complex[Array, "... 5 5"], Complex[Array, "... 2"]]

# How many times each entry of the state crosses a layer as a P wave and as an S wave.
_CROSSINGS = np.array([[0, 0], [2, 0], [1, 1], [0, 2], [2, 2]])
# R → (I + R)(I − R)⁻¹. Its transpose is four times its inverse.
_CAYLEY = np.array(
    [[1, -1, 0, -1, 1], [1, 1, 0, -1, -1], [0, 0, 2, 0, 0], [1, -1, 0, 1, -1], [1, 1, 0, 1, 1]]
)


def _congruence() -> np.ndarray:
    """From the products G[i, k] G[j, m] to the 5×5 matrix of Z → G Z Gᵀ / det G."""
    table = np.zeros((5, 5, 2, 2, 2, 2))
    for i, j in [(0, 0), (0, 1), (1, 1)]:
        for k, m in np.ndindex(2, 2):
            table[1 + i + j, 1 + k + m, i, k, j, m] = 1
    table[[0, 4], [0, 4], 0, 0, 1, 1], table[[0, 4], [0, 4], 0, 1, 1, 0] = 1, -1
    return table.reshape(25, 16)


_CONGRUENCE = _congruence()


def reflection(
    medium: Medium, slowness: Float[Array, ""], frequency: Array, *, free_surface: bool
) -> Complex[Array, "3 frequency"]:
    """R_pp, R_ps and R_ss at the top of the first layer, for Re(frequency) ≥ 0."""
    matrices, times = _layers(_neighbourhoods(medium, slowness))
    state, *_ = _climb(matrices, times, frequency)
    if free_surface:
        state = _product(_surface(materials(medium, 0), slowness), state)
    return state[1:4] * reciprocal(state[:1])


def sensitivities(
    medium: Medium,
    slowness: Float[Array, ""],
    frequency: Array,
    *,
    free_surface: bool,
    rows: np.ndarray,
) -> tuple[Complex[Array, "rows frequency"], Complex[Array, "layers 4 rows frequency"]]:
    """Those `rows` of `reflection`, and their derivatives by each layer's thickness and material.

    One pass up and one down give them all (the adjoint-state method), where forward-mode
    differentiation takes a pass each.
    """
    (matrices, times), (by_matrix, by_time) = _linearised_layers(_neighbourhoods(medium, slowness))
    top, states, factors = _climb(matrices, times, frequency)
    surface = _surface(materials(medium, 0), slowness) if free_surface else np.eye(5)
    surface = jnp.asarray(surface, top.dtype)
    state = _product(surface, top)
    inverse = reciprocal(state[:1])
    response = state[1 + rows] * inverse

    def through(matrix: Array) -> Complex[Array, "rows 5 frequency"]:
        return (matrix[1 + rows, :, None] - response[:, None] * matrix[:1, :, None]) * inverse[None]

    def descend(adjoint: Array, inputs: tuple) -> tuple[Array, Array]:
        matrix, slopes, below, factor = inputs
        adjoint = adjoint * factor[None]
        both = jnp.concatenate([below, below * (-2j * jnp.pi * frequency)[None]])
        changes = _real_product(slopes.reshape(-1, 10), both).reshape(7, 5, -1)
        terms = [adjoint[:, None, entry] * changes[None, :, entry] for entry in range(5)]
        return _product(matrix.T, adjoint), sum(terms[1:], terms[0])

    # A step changes through its matrix, and through its delays in proportion to the frequency.
    lags = _product(_CROSSINGS.astype(times.dtype), by_time)
    slopes = jnp.concatenate([by_matrix, lags[:, :, None] * matrices[..., None]], axis=2)
    slopes = jnp.moveaxis(slopes[..., 1:], -1, 1)
    _, local = jax.lax.scan(descend, through(surface), (matrices, slopes, states, factors))
    # A material lies above one interface and below another.
    local = local.swapaxes(1, 2)
    total = jnp.pad(local[:, :4], ((0, 1), (0, 0), (0, 0), (0, 0)))
    total += jnp.pad(local[:, 4:], ((1, 0), (1, 0), (0, 0), (0, 0)))
    if free_surface:
        by_top = jnp.stack(jax.jacfwd(_surface)(materials(medium, 0), slowness))
        total = total.at[0, 1:].add(jnp.sum(jax.vmap(through)(by_top) * top[None, None], axis=2))
    return response, total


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
    """The matrix of an interface, up to a factor, and the P and S times of the layer above it."""
    slowness, thickness = neighbourhood[:2]
    # Units of the upper layer keep the products within the range of float32.
    sides = neighbourhood[2:].reshape(2, 3)
    speeds, density = sides[:, :2] / sides[0, 0], sides[1, 2] / sides[0, 2]
    p, solid = slowness * sides[0, 0], speeds[:, 1] > 0
    roots = _interface.root_cosine(speeds, p, evanescent=True)
    cosines = roots**2

    # With Aki and Richards's letters, G = [[b, −dp], [−ap, c]], whose determinant is `density`.
    dp = 2 * (density * speeds[1, 1] ** 2 - speeds[0, 1] ** 2) * p
    b, c = density - dp * p, 1 + dp * p
    g = jnp.stack([b, -dp, (1 - b) * p, c])
    crossing = _product(_CONGRUENCE.astype(g.dtype), jnp.outer(g, g).reshape(16, 1)).reshape(5, 5)

    # α in the state's terms, multiplied through by vs so that it holds in a liquid.
    vp, vs = speeds.T
    vs = vs.at[1].set(jnp.where(solid.any(), vs[1], 1))  # between liquids all would vanish
    mixed = (roots * _interface.root(speeds)).prod(axis=1)
    cos_p, cos_s = cosines.T
    scales = jnp.stack([cos_p * vs, vp * vs, mixed, cos_p * cos_s, vp * cos_s], axis=1)
    cayley = _CAYLEY.astype(scales.dtype)
    matrix = _product(
        cayley.T, _product(scales[0, ::-1, None] * crossing * scales[1][None], cayley)
    )
    carried = solid[0] | (np.arange(5) < 2)  # a liquid has no S waves
    vertical = jnp.where(speeds[0] > 0, cosines[0], 0) * (
        1 / jnp.where(speeds[0] > 0, speeds[0], 1)
    )
    return jnp.where(carried[:, None], matrix, 0), thickness / sides[0, 0] * vertical


def _surface(top: Material, slowness: Float[Array, ""]) -> Complex[Array, "5 5"]:
    return _reverberate(_interface.free_surface_reflection(top, slowness, evanescent=True))


def _climb(
    matrices: Complex[Array, "interface 5 5"],
    times: Complex[Array, "interface 2"],
    frequency: Array,
) -> tuple[State, States, States]:
    """The state at the surface, that just below each interface, and the `_factors` above each."""

    @partial(jax.checkpoint, prevent_cse=False)
    def step(state: State, inputs: tuple[Array, Array, Array]) -> tuple[State, tuple]:
        matrix, time, phases = inputs
        phases = _phase.known_delay(phases, time[:, None] * frequency[None])
        factors = _factors(phases, state)
        return _product(matrix, state) * factors, (state, factors)

    # Phases are fastest when made all at once, but their derivatives take less room layer by layer.
    phases = _phase.delay(times[..., None] * frequency[None, None])
    half_space = jnp.zeros((5, len(frequency)), matrices.dtype).at[0].set(1)
    top, below = jax.lax.scan(step, half_space, (matrices, times, phases), reverse=True)
    return top, below[0], below[1]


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


def _product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    return jnp.einsum("...ij,...jk->...ik", left, right, precision="highest")


def _real_product(left: Complex[Array, "m k"], right: Complex[Array, "k n"]) -> Array:
    """`_product` in real arithmetic, which XLA does several times faster on a CPU."""
    blocks = jnp.block([[left.real, -left.imag], [left.imag, left.real]])
    parts = _product(blocks, jnp.concatenate([right.real, right.imag]))
    return jax.lax.complex(*jnp.split(parts, 2))
