"""The wrappers give JAX's answers, and never hand LAPACK a batch that it would spread."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxinv.core import _linalg

SIZE = 12
RIGHT = np.arange(2.0 * SIZE).reshape(SIZE, 2)
PAIRS = {
    "solve": (lambda a: _linalg.solve(a, RIGHT), lambda a: np.linalg.solve(a, RIGHT)),
    "cholesky": (
        lambda a: _linalg.cholesky_solve(_linalg.cholesky(a), RIGHT),
        lambda a: np.linalg.solve(a, RIGHT),
    ),
    "triangular": (
        lambda a: _linalg.solve_triangular(a, RIGHT),
        lambda a: scipy.linalg.solve_triangular(a, RIGHT),
    ),
    "qr": (lambda a: jnp.matmul(*_linalg.qr(a)), lambda a: a),
    "svd": (lambda a: _linalg.svd(a)[1], scipy.linalg.svdvals),
    "eigh": (lambda a: _linalg.eigh(a)[0], np.linalg.eigvalsh),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_large_batch_and_its_derivative_go_in_small_pieces(name):
    ours, reference = PAIRS[name]
    roots = np.random.default_rng(0).standard_normal((3001, SIZE, SIZE, 2)) @ [1, 1j]
    matrices = roots @ roots.conj().mT + np.eye(SIZE)
    shift = np.eye(SIZE, dtype=complex)

    lowered = jax.jit(jax.vmap(lambda a: jax.jvp(ours, (a,), (shift,)))).lower(matrices)
    # The last operand of each call is its batch of matrices, or of right-hand sides.
    calls = re.findall(r"@lapack_.*tensor<(\d+)x(\d+)x(\d+)x\S*\) ->", lowered.as_text())
    assert calls
    if _linalg._CAN_HANG:
        assert 3 * SIZE * np.array(calls, int).prod(axis=1).max() < 200_000

    values, slopes = lowered.compile()(matrices)
    last = matrices[-1]
    slope = (reference(last + 1e-5 * shift) - reference(last - 1e-5 * shift)) / 2e-5
    np.testing.assert_allclose(values[-1], reference(last), atol=1e-10)
    np.testing.assert_allclose(slopes[-1], slope, atol=1e-6)


AT_ONCE = """
import jax, numpy as np
from jaxinv.core import _linalg
batches = list(np.random.default_rng(0).standard_normal((4, 2000, 12, 12)))
factor = jax.jit(jax.vmap(lambda batches: [(_linalg.svd(a), _linalg.qr(a)) for a in batches]))
for _ in range(5):
    jax.block_until_ready(factor(batches))
"""


@pytest.mark.slow
def test_large_batches_that_run_at_once_do_not_hang():
    subprocess.run([sys.executable, "-c", AT_ONCE], check=True, timeout=120)
