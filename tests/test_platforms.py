"""Programs for accelerators are plain large operations, without the tuning for CPUs.

They are exported for those platforms, and run on the CPU with that tuning turned off.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from hard_inputs import hard_inputs
from helpers import (
    AS_IF_LARGE,
    assert_close,
    assert_contract,
    lapack_fit,
    normal,
    scalar_loss,
    whitened_qr,
)

import jax_bqr as bqr
from jax_bqr._backend import powers
from jax_bqr._backend.route import Platform, forced

FEW_STEPS = 64


def exported(function, platform, *shapes, dtype="f4"):
    arguments = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


def longest_loop(text):
    """The largest integer that a loop's condition compares with."""
    constants, longest = {}, 0
    pattern = r"(%\S+) = stablehlo.constant dense<(\d+)>|cond \{\s+.*? LT, %\S+, (%\w+)"
    for name, value, bound in re.findall(pattern, text):
        constants[name] = int(value or 0)
        longest = max(longest, constants.get(bound, 0))
    return longest


def stencil_qr(X):
    return bqr.qr(X, lambda v: 4 * v + jnp.roll(v, 1) + jnp.roll(v, -1))


@pytest.mark.slow
def test_long_columns():
    on_cpu, on_gpu = (exported(stencil_qr, name, (1_000_003, 8)) for name in ("cpu", "cuda"))
    assert longest_loop(on_gpu) <= FEW_STEPS < longest_loop(on_cpu)
    assert "optimization_barrier" in on_cpu and "optimization_barrier" not in on_gpu


@pytest.mark.parametrize("function", [stencil_qr, lambda X: bqr.lstsq(X[:, 1:], X[:, 0])])
def test_a_batch_runs_at_once(function):
    text = exported(jax.vmap(function), "cuda", (20_011, 100, 6))
    members = {int(size) for size in re.findall(r"tensor<(\d+)x(?:100x[56]|[56]x100)xf32>", text)}
    assert members - {1} == {20_011} and longest_loop(text) <= FEW_STEPS


def test_no_large_constants():
    text = exported(lambda S: bqr.gls(S[:, :2], S[:, 2], covariance=S).coef, "cuda", (3000, 3000))
    assert len(text) < 5e5
    assert len(exported(bqr.qr, "cuda", (3000, 1500))) < 5e5


def test_a_tpu_never_reads_float64_as_an_integer():
    text = exported(lambda X: (stencil_qr(X), bqr.gls(X, X[:, 0])), "tpu", (50, 4), dtype="f8")
    assert not re.search(r"bitcast_convert.*f64", text)
    x = np.geomspace(1e-300, 1e300, 999) * 1.01
    assert_close(jax.jit(powers._from_logarithm)(x) / 2.0 ** np.frexp(x)[1], np.ones(999), 0)


def test_a_stencil_and_a_series_keep_their_own_operations():
    def fit(X):
        return bqr.gls(X[:, 1:], X[:, 0], covariance=bqr.AR1(0.5)).coef

    for function, operation in (stencil_qr, "pad"), (fit, "slice"):
        on_cpu, on_gpu = (exported(function, name, (500, 6)) for name in ("cpu", "cuda"))
        assert on_gpu.count(f"stablehlo.{operation}") < on_cpu.count(f"stablehlo.{operation}")


@pytest.fixture
def as_on_an_accelerator():
    """With the sizes at which each rewrite for the CPU would have been chosen."""
    with forced((Platform.ACCELERATOR, AS_IF_LARGE)):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "left", bqr.Blocked(block_size=4)], ids=str)
def test_a_batch_of_hard_inputs_runs_plainly(rng, method, as_on_an_accelerator):
    _, Xs, Bs = zip(*hard_inputs(rng, np.float32), strict=True)
    Xs, Bs = np.float32(Xs), np.float32(Bs)
    program = jax.jit(lambda X, B: bqr.qr(X, B, method=method)).lower(Xs, Bs)
    assert "optimization_barrier" not in program.as_text()
    for member in zip(Xs, Bs, *map(np.asarray, program.compile()(Xs, Bs)), strict=True):
        assert_contract(*member)


@pytest.mark.slow
def test_gradients_fits_and_host_operators_run_plainly(rng, as_on_an_accelerator):
    X, Y, lags = (
        normal(rng, (40, 3)),
        normal(rng, (200, 40)),
        abs(np.arange(40)[:, None] - np.arange(40)),
    )
    B = 4 * np.eye(40) + (lags % 38 == 1)
    on_host = scipy.sparse.linalg.aslinearoperator(B)
    ours, by_host, expected = (
        jax.jit(jax.grad(lambda X, factor=factor: scalar_loss(*factor(X))))(X)
        for factor in (stencil_qr, lambda X: bqr.qr(X, on_host), lambda X: whitened_qr(X, B))
    )
    assert_close((ours, by_host), (expected, expected))
    fits = jax.vmap(lambda rho, y: bqr.gls(X, y, covariance=bqr.AR1(rho)))(
        np.linspace(0, 0.6, 200), Y
    )
    assert_close((fits.coef[-1], fits.stderr[-1]), lapack_fit(X, Y[-1], 0.6**lags))
