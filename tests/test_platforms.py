"""Programs for accelerators are plain large operations, without the tuning for CPUs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jax_bqr as bqr
from jax_bqr._backend import powers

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
