"""Adapters to the solvers in `core`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxinv.core import _flat, _implicit, _linalg, marquardt


class Minimum(NamedTuple):
    x: Any
    cost: Any
    steps: Any
    converged: Any
    finite: Any
    aux: Any


@jax.custom_jvp
def _rows(x: Any, function: Any) -> Any:
    return function(x)[0]


@_rows.defjvp
def _(primals: Any, tangents: Any) -> Any:
    rows, jacobian, _ = primals[1](primals[0])
    return rows, jacobian @ tangents[0]


def least_squares(
    function: Any, start: Any, *, method: str, preconditioner: Any, **rest: Any
) -> Any:
    function = _flat.hoist(function, start)
    if method == "cg":
        build = preconditioner and (lambda x, _: lambda v: preconditioner((x, v)))
        found = marquardt.solve(
            lambda x, f: f(x), start, function, method="cg", preconditioner=build, **rest
        )
    else:
        found = marquardt.solve(_rows, start, function, **rest)
    aux = None if method == "cg" else function(found.value)[2]
    cost = found.stats["cost"]
    converged = found.ok | (found.status == 7)
    return Minimum(found.value, cost, found.stats["steps"], converged, jnp.isfinite(cost), aux)


def with_jacobian(function: Any, x: Any) -> Any:
    return jax.vmap(lambda t: jax.jvp(function, (x,), (t,)), out_axes=(None, 1))(
        jnp.eye(x.size, dtype=x.dtype)
    )


def root(jacobian: Any) -> Any:
    rows, unknowns = jacobian.shape
    frozen = jax.lax.stop_gradient(jacobian)
    norms = jnp.linalg.norm(frozen, axis=0)
    norms = jnp.where(norms > 0, norms, 1)
    padded = jnp.pad(frozen / norms[None], ((0, max(unknowns - rows, 0)), (0, 0)))
    _, singular, directions = _linalg.svd(padded)
    kept = singular > _implicit.rank_tolerance(norms)
    basis = (jnp.where(kept[:, None], directions / singular[:, None], 0) / norms[None]).T
    unseen = jnp.sum(jnp.where(kept[:, None], 0, directions**2), axis=0)
    whitened = jacobian @ basis
    factor = _linalg.whitening(whitened.T @ whitened + jnp.diag(~kept))
    determined = unseen < jnp.finfo(norms.dtype).eps ** 0.5
    return basis @ factor.T, determined, kept.sum(), singular[0] / singular[-1]


def with_derivative(value: Any, function: Any, args: Any) -> Any:
    @jax.custom_jvp
    def known(value: Any, args: Any) -> Any:
        return value

    @known.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        return primals[0], jax.jvp(function, primals[1:], tangents[1:])[1]

    return known(value, args)
