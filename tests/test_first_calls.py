"""What spares a first call its compilation: lean programs, `"shortcut"`, and JAX's disk cache."""

import re

import jax
import numpy as np
import pytest
from helpers import (
    ROOT,
    assert_close,
    assert_contract,
    compilations,
    normal,
    run_python,
    scalar_loss,
    whitened_qr,
)

import jax_bqr as bqr

N = 37  # no other test has compiled this shape
_rng = np.random.default_rng(3)
X, Y, MILD = normal(_rng, (N, 3)), normal(_rng, N), _rng.uniform(1, 2, N)
STIFF = MILD * np.where(np.arange(N) == 5, 1e25, 1)
REPEATED = X[:, [0, 1, 0]]
V = np.eye(N, 1) / MILD[0] ** 0.5
CALLS = {
    "qr": (lambda w: bqr.qr(X, w), MILD, STIFF),
    "svd": (lambda w: bqr.svd(X, w).s, MILD, STIFF),
    "extend": (lambda X: bqr.extend(V, X, MILD).C, X, 0 * X),
    "lstsq": (lambda X: bqr.lstsq(X, Y, MILD), X, REPEATED),
    "gls": (lambda X: bqr.gls(X, Y, weights=MILD)[:3], X, REPEATED),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_fallback_is_compiled_only_when_it_is_needed(name):
    call, easy, hard = CALLS[name]
    call(easy)
    assert compilations(lambda: call(2 * easy)) == 0
    assert compilations(lambda: call(hard)) == 1
    for data in easy, hard:
        assert_close(call(data), jax.jit(call)(data), 1e-10)


@pytest.mark.slow
def test_a_shortcut_that_misses_is_nan_in_its_member_alone():
    Xs, B = np.stack([X, np.ones_like(X)]), np.eye(N)
    Q, R = jax.jit(lambda X: bqr.qr(X, B, method="shortcut"))(Xs)
    assert_contract(X, B, Q[0], R[0])
    assert np.isnan(Q[1]).all() and np.isnan(R[1]).all()
    assert '"auto"' in bqr.diagnose(Xs[1], B, Q[1], R[1]).cause


@pytest.mark.parametrize("form", ["weights", "dense"])
def test_the_shortcut_takes_what_cholesky_qr_takes_in_any_batch(rng, form, single_precision):
    def factor(X, w):
        return bqr.qr(X, w if form == "weights" else jax.numpy.diag(w), method="shortcut")

    Xs = normal(rng, (200, 50, 4), "f4") * (rng.random((200, 1, 4)) < 0.9)
    weights = (10 ** rng.uniform(-6, 6, (200, 50)) * (rng.random((200, 50)) < 0.7)).astype("f4")
    weights[::2] = weights[::2] > 0
    whole, few = (jax.jit(jax.vmap(factor))(Xs[:m], weights[:m]) for m in (200, 3))
    assert_close(few.R, whole.R[:3], 1e-5)
    for X, w, Q, R in zip(Xs, weights, *map(np.asarray, whole), strict=True):
        assert_contract(X, np.diag(w), Q, R)
        if X.any(axis=0).all():  # the light rows and the masked ones are kept too
            assert_close(Q @ R, X, 1e-4)


def test_the_shortcut_has_the_same_derivative():
    def gradient(factor):
        return jax.jit(jax.grad(lambda X, w: scalar_loss(*factor(X, w)), (0, 1)))(X, MILD)

    ours = gradient(lambda X, w: bqr.qr(X, lambda v: w * v + v.mean(), method="shortcut"))
    assert_close(ours, gradient(lambda X, w: whitened_qr(X, jax.numpy.diag(w) + 1 / N)))


COUNT_HITS = """
import numpy as np, jax_bqr as bqr
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
X, w = np.vander(np.linspace(0, 1, 30), 3), np.linspace(1, 2, 30)
jax.block_until_ready(jax.jit(lambda X, w: bqr.qr(X, lambda v: w * v + v.mean()))(X, w))
bqr.fit_covariance(X, np.sin(40 * w * w), bqr.AR1(0.0)).summary()
print(*(sum(event.endswith(kind) for event in events) for kind in ("cache_hits", "cache_misses")))
"""


@pytest.mark.slow
def test_a_second_process_finds_its_programs_in_the_cache(tmp_path):
    page = (ROOT / "docs/compilation.md").read_text()
    setup = next(b for b in re.findall(r"```python\n(.*?)```", page, re.S) if "cache_dir" in b)
    runs = [run_python("-c", setup + COUNT_HITS, HOME=str(tmp_path)).split() for _ in range(2)]
    (hits, misses), (later_hits, later_misses) = (map(int, run) for run in runs)
    assert hits == 0 and misses >= 2 and (later_hits, later_misses) == (misses, 0)
