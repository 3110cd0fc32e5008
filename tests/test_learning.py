"""The parts of the learning studies on which their figures rest."""

import jax
import numpy as np

from experiments import _logs, _network
from experiments._priors import Flow
from tests.oracles import seismic


@jax.numpy_rank_promotion("allow")
def test_the_rows_of_the_flow_are_a_normalised_density():
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(lambda: _network.initial(jax.random.key(0), 2, 3, 2, 2))
    flow = Flow(jax.tree.map(lambda w: 0.3 * rng.normal(size=w.shape), shapes), 1.0, 0.03)
    # The last step has unit probability, whatever lies above it.
    histories, last = rng.normal(0, 0.05, (3, 1, 6)), np.linspace(-3, 3, 6001)[None, :, None]
    steps = np.concatenate([histories + 0 * last, last + 0 * histories[..., :1]], axis=-1)
    rows = jax.jit(jax.vmap(jax.vmap(lambda z: flow(None, z))))(np.exp(steps.cumsum(axis=-1)))
    costs = np.sum(np.square(rows), axis=0)
    assert np.ptp(costs[..., :-1], axis=1).max() < 1e-9
    assert np.ptp(costs[:, 3000, -1]) > 0.01
    masses = np.exp(-costs[..., -1] / 2).sum(axis=1)
    np.testing.assert_allclose(masses, masses[0], rtol=1e-4)


def test_a_blocked_log_gives_the_fine_trace_with_its_own_wavelet():
    time = np.arange(640) / 10 - 32
    fine = 0.01 * np.exp(-((time / 6) ** 2)) * np.sin(2 * np.pi * 0.2 * time)
    wanted = seismic.trace(np.exp(fine), finer=10, multiples=False)
    coarse = np.exp(_logs.blocked(fine[None], 10)[0])
    errors = [
        _logs.rms(seismic.trace(coarse, multiples=False, wavelet=wavelet) - wanted) / wanted.std()
        for wavelet in (seismic.ricker(), _logs.for_blocks(seismic.ricker()))
    ]
    assert errors[0] > 0.05
    assert errors[1] < 0.005
