"""Every pairing of forward and reverse mode, on every public function."""

import itertools

import jax
import numpy as np
import pytest
from helpers import assert_close, normal, scalar_loss, whitened_qr
from public_calls import CALLS
from sweeps import covariances

import jax_bqr as bqr
from jax_bqr._backend.route import forced
from jax_bqr._covariances.route import Crossed

PAIRINGS = list(itertools.product([jax.jacfwd, jax.grad], repeat=2))
_rng = np.random.default_rng(6)
DATA = normal(_rng, (20, 3)), normal(_rng, 20), _rng.uniform(1, 2, 20)
CHANGES = [normal(_rng, part.shape) / 10 for part in DATA]
# These have no derivative, or one that is a convention.
NOT_SMOOTH = {"diagnose", "initial_basis"}


@pytest.mark.slow
@pytest.mark.parametrize("part", [0, 1], ids=["Q", "R"])
def test_qr_with_one_factor_unused(part):
    def loss(factor):
        return lambda t: scalar_loss(factor(DATA[0] + t * CHANGES[0], DATA[2])[part])

    expected = jax.jit(jax.hessian(loss(lambda X, w: whitened_qr(X, np.diag(w)))))(0.0)
    for outer, inner in PAIRINGS:
        assert_close(jax.jit(outer(inner(loss(bqr.qr))))(0.0), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_every_pairing_against_differences(name):
    @jax.jit
    def outputs(t):
        moved = (part + t * change for part, change in zip(DATA, CHANGES, strict=True))
        return jax.tree.leaves(CALLS[name](*moved))

    # Whether a rule can be transposed with some outputs unused is settled while tracing.
    count = len(jax.eval_shape(outputs, 0.0))
    for used, inner in itertools.product({0, count - 1}, (jax.jacfwd, jax.grad)):
        second = jax.grad(inner(lambda t, used=used: scalar_loss(outputs(t)[used])))
        assert jax.eval_shape(second, 0.0).shape == ()

    def loss(t):
        return scalar_loss(*outputs(t))

    found = {}
    for outer, inner in PAIRINGS:
        run = jax.jit(outer(lambda t, inner=inner: (inner(loss)(t),) * 2, has_aux=True))
        found[outer, inner] = run(0.0)[0]
    expected = (run(1e-5)[1] - run(-1e-5)[1]) / 2e-5
    for pairing in found.values():
        assert_close(pairing, found[PAIRINGS[0]] if name in NOT_SMOOTH else expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "route"),
    [("slopes", None), ("outer slopes", None), ("crossed slopes", Crossed.GRAM_BY_TABLE)],
)
def test_random_slopes_where_a_group_has_one_value(rng, family, route):
    """Z is singular there, and Σ is smooth. The parameters' derivative is taken first."""
    structured, dense, typical = covariances.MODELS[family]
    z, dz, y = rng.standard_normal((3, covariances.N))
    z[:12], z[12:24] = 0, 1.5
    data = {"X": np.c_[z**0, z + dz], "y": y, "variances": 1 + y**2}

    def ours(p, data):
        fit = bqr.gls(data["X"], data["y"], covariance=structured(p, data))
        return fit.reml_loglik, fit.coef

    def curvatures(fit):
        def loss(p, z):
            loglik, coef = fit(p, data | {"z": z})
            return loglik + coef[1]

        def along_z(z):
            return jax.jvp(
                lambda z: jax.grad(loss, (0, 1))(np.array(typical, float), z), (z,), (dz,)
            )

        return jax.jit(along_z)(z)

    with forced((route,)):
        found = curvatures(ours)
    assert_close(
        found, curvatures(lambda p, data: covariances.dense_fit(dense(p, data), data)), 1e-9
    )
