"""The CPU kernels against the JAX recursions that define them, and the choice between the two."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxinv
from jaxinv import Status
from jaxinv.core import lattice
from tests.oracles import goupillaud

pytestmark = pytest.mark.skipif(lattice.backend() == "jax", reason="the CPU kernel is not built")

ROOT = Path(jaxinv.__file__).parents[1]
KERNEL = Path("jaxinv/core/lattice/_kernel")
NORMS = [0.0, 0.3, 1.0, 2.0, 6.0]  # of a trace's r; the last two mostly take the plain path
SPOILERS = [np.nan, np.inf, 7.0, -1e30]


def media(seed, rows, samples):
    rng = np.random.default_rng(seed)
    r = rng.standard_normal((rows, samples)) * rng.choice(NORMS, (rows, 1)) / samples**0.5
    r[rng.random(rows) < 0.3, rng.integers(samples)] = rng.choice([-0.95, 0.9])
    return rng, r.clip(-0.95, 0.95)


def spoiled(rng, rows, values):
    rows = rows.copy()
    for row in rows[::3]:
        row[rng.integers(len(row))] = rng.choice(values)
    return rows


@functools.partial(jax.jit, static_argnums=(0, 1))
def with_derivatives(name, free_surface, x, vector):
    def function(x):
        output = getattr(lattice, name)(x, free_surface=free_surface)
        return (output.value if name == "strip" else output), output

    _, push, output = jax.linearize(function, x, has_aux=True)
    return output, push(vector), jax.linear_transpose(push, x)(vector)[0]


def on_both_paths(function, *args):
    with lattice.use_kernel(False):
        defined = function(*args)
    return jax.tree.map(np.asarray, (function(*args), defined))


def assert_rows_agree(ours, defined, tolerance):
    scale = np.maximum(np.abs(defined).max(1, keepdims=True), 1)
    np.testing.assert_array_less(np.abs(ours - defined), tolerance * scale + 0 * ours)


CASES = [
    (1, 7, True, "float64"),
    (5, 259, False, "float64"),
    pytest.param(11, 131, True, "float32", marks=pytest.mark.slow),
    pytest.param(7, 515, True, "float64", marks=pytest.mark.slow),
    pytest.param(1, 1025, False, "float32", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("rows", "samples", "free_surface", "dtype"), CASES)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**31))
def test_forward_agrees_with_its_definition(rows, samples, free_surface, dtype, seed):
    rng, r = media(seed, rows, samples)
    r = spoiled(rng, r, [np.nan, 0.5, 1.0]).astype(dtype)
    vector = rng.standard_normal(r.shape).astype(dtype)
    ours, defined = on_both_paths(with_derivatives, "forward", free_surface, r, vector)
    np.testing.assert_array_equal(np.isnan(ours[0]), np.isnan(r).cumsum(1) > 0)
    single = dtype == "float32"
    np.testing.assert_allclose(ours[0], defined[0], rtol=0, atol=3e-4 if single else 1e-12)
    for derivative, expected in zip(ours[1:], defined[1:], strict=True):
        assert_rows_agree(derivative, expected, 2e-2 if single else 1e-8)


@pytest.mark.parametrize(("rows", "samples", "free_surface", "dtype"), CASES)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**31))
def test_strip_agrees_with_its_definition(rows, samples, free_surface, dtype, seed):
    rng, r = media(seed, rows, samples)
    response = np.array(lattice.forward(r, free_surface=free_surface))
    response = spoiled(rng, response, [*SPOILERS, 0.0]).astype(dtype)
    vector = rng.standard_normal(r.shape).astype(dtype)
    call = functools.partial(on_both_paths, with_derivatives, "strip", free_surface, response)
    (ours, *_), (defined, *_) = call(vector)
    np.testing.assert_array_equal(ours.status, defined.status)
    np.testing.assert_array_equal(ours.valid, defined.valid)
    single = dtype == "float32"
    assert np.abs(ours.value - defined.value)[ours.valid].max(initial=0) < (
        2e-3 if single else 3e-8
    )
    assert np.isfinite(ours.value).all()

    # Where rounding has taken the value's digits, it has taken the derivative's too.
    compared = ours.valid | (ours.status != Status.PRECISION_LOST)[:, None]
    ours, defined = call(np.where(compared, vector, 0))
    for derivative, expected in zip(ours[1:], defined[1:], strict=True):
        pair = (np.where(compared, x, 0) for x in (derivative, expected))
        assert_rows_agree(*pair, 5e-2 if single else 1e-6)


@pytest.mark.parametrize("free_surface", [False, True])
def test_std_agrees_with_its_definition(free_surface):
    _, r = media(0, 6, 45)
    response = np.array(lattice.forward(r / 2, free_surface=free_surface))
    response[1, 30], response[2, 20] = np.nan, 4.0
    strip = jax.jit(functools.partial(lattice.strip, free_surface=free_surface, noise=2e-3))
    ours, defined = on_both_paths(strip, response)
    np.testing.assert_array_equal(ours.valid, defined.valid)
    assert 0.3 < ours.valid.mean() < 1
    np.testing.assert_allclose(ours.std, defined.std, rtol=1e-9)
    np.testing.assert_allclose(*(x.stats["cumulative_std"] for x in (ours, defined)), rtol=1e-9)


@pytest.mark.parametrize("samples", [1, 2, 3, 63, 65, 127, 128, 129, 257, 385])
def test_every_kind_of_length_against_a_complex_step(samples):
    rng = np.random.default_rng(samples)
    r = rng.uniform(-0.9, 0.9, (3, samples)) / samples**0.5
    change = rng.standard_normal(r.shape)
    stepped = np.array([goupillaud.response(row) for row in r + 1e-30j * change])
    response, response_change = stepped.real, stepped.imag / 1e-30
    for name, x, before, y, after in [
        ("forward", r, change, response, response_change),
        ("strip", response, response_change, r, change),
    ]:
        output, pushed, pulled = with_derivatives(name, False, x, before)
        np.testing.assert_allclose(getattr(output, "value", output), y, rtol=0, atol=1e-13)
        np.testing.assert_allclose(pushed, after, rtol=0, atol=1e-11)
        np.testing.assert_allclose((pulled * before).sum(1), (after * before).sum(1), rtol=1e-9)


@pytest.mark.parametrize("name", ["forward", "strip"])
def test_an_empty_batch(name):
    _, pushed, pulled = with_derivatives(name, False, *np.zeros((2, 0, 200)))
    assert pushed.shape == pulled.shape == (0, 200)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_bad_trace_changes_no_bit_of_its_neighbours(dtype):
    rng = np.random.default_rng(0)
    clean = np.array(lattice.forward(rng.uniform(-0.05, 0.05, (19, 300))), dtype)
    bad, vector = spoiled(rng, clean, SPOILERS), rng.standard_normal(clean.shape).astype(dtype)
    others = np.arange(19) % 3 > 0
    before, after = (with_derivatives("strip", False, x, vector) for x in (clean, bad))
    np.testing.assert_array_equal(after[0].ok, others)
    for x, y in zip(*map(jax.tree.leaves, (before, after)), strict=True):
        np.testing.assert_array_equal(x[others], y[others])


def test_the_kernel_is_the_default_but_is_never_exported():
    gradient = jax.jit(jax.grad(lambda r: lattice.strip(lattice.forward(r)).value[-1]))
    r = np.linspace(-0.2, 0.2, 9)
    assert gradient.lower(r).as_text().count("@jaxinv_lattice") == 4
    with lattice.use_kernel(False):
        assert lattice.backend() == "jax"
        assert "jaxinv_lattice" not in gradient.lower(r).as_text()
    exported = jax.export.export(gradient, platforms=["cpu"])(r)
    assert "jaxinv_lattice" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(r), np.arange(9) == 8, atol=1e-12)


def run_copy(folder, script, **variables):
    """Runs `script` on the copy of the package in `folder`, and returns all that it printed."""
    environment = os.environ | {"JAXINV_KERNEL": "auto", "PYTHONPATH": str(ROOT)} | variables
    command = [sys.executable, *script]
    run = subprocess.run(command, cwd=folder, env=environment, text=True, capture_output=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout + run.stderr


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(ROOT / "jaxinv", tmp_path / "jaxinv", ignore=shutil.ignore_patterns("*.so"))
    return tmp_path


def compile_kernel(folder, source, *flags):
    compiler = shutil.which("g++") or pytest.skip("needs g++")
    common = ["-std=c++17", "-shared", "-fPIC", "-isystem", jax.ffi.include_dir()]
    output = folder / KERNEL / "baseline.so"
    subprocess.run([compiler, *common, *flags, str(source), "-o", str(output)], check=True)


REFUSING_KERNEL = """
#include "xla/ffi/api/ffi.h"
namespace ffi = xla::ffi;
auto refuse = [](auto...) { return ffi::Error::Internal("another XLA"); };
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxinv_lattice, refuse,
                              ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs());
"""


@pytest.mark.slow
def test_a_kernel_that_fails_its_trial_call_gives_way_to_jax(copy):
    (copy / "refusing.cc").write_text(REFUSING_KERNEL)
    compile_kernel(copy, copy / "refusing.cc")
    script = "from jaxinv.core import lattice as l; print(l.forward([.5, .5]), l.backend())"
    printed = run_copy(copy, ["-c", script])
    assert "[0.5   0.375] jax" in printed
    assert "another XLA" in printed


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="preloads the sanitiser's library")
def test_under_the_address_and_undefined_behaviour_sanitisers(copy):
    flags = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    compile_kernel(copy, copy / KERNEL / "baseline.cc", *flags)
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    script = """
import jax, numpy as np
from jaxinv.core import lattice
from tests.core import test_lattice_kernel as t
jax.config.update("jax_enable_x64", True)
for rows, samples, dtype in [(1, 1, "d"), (3, 2, "f"), (1, 131, "d"), (9, 259, "f"), (41, 65, "d")]:
    for free_surface in (False, True):
        rng, r = t.media(rows, rows, samples)
        r = t.spoiled(rng, r, [np.nan, 1.0]).astype(dtype)
        response = np.array(t.with_derivatives("forward", free_surface, r, r)[0])
        t.with_derivatives("strip", free_surface, t.spoiled(rng, response, t.SPOILERS), r)
        noisy = jax.jit(lambda x: lattice.strip(x, noise=0.1, free_surface=free_surface))
        jax.block_until_ready(noisy(response))
print(lattice.backend())
"""
    variables = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    assert run_copy(copy, ["-c", script], **variables).strip() == "baseline"
