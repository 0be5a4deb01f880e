"""Checks on four CPU devices. `test_sharding.py` runs them in a process of their own."""

import functools
import re
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from helpers import METHODS, assert_close, assert_contract, normal, scalar_loss, whitened_qr
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from public_calls import CALLS

import jax_bqr as bqr
from jax_bqr._eigen.eigsh import superlu

N, K = 148, 6
AXES = pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=str)
VARIANTS = pytest.mark.parametrize(
    "method", ["auto", "right", "left", bqr.Blocked(block_size=4)], ids=METHODS
)


def mesh_of(axis_type):
    assert jax.device_count() == 4
    return jax.make_mesh((4,), ("x",), axis_types=(axis_type,))


def value_and_gradient(factor):
    def loss(X, weights):
        Q, R, *_ = factor(X, weights)
        return (jnp.sin(Q) * X).sum() + jnp.sin(R).sum(), (Q, R)

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))


def reference(X, weights):
    return whitened_qr(X, jnp.diag(weights))


def collectives(text):
    return set(
        re.findall(r"(all-gather|all-to-all|collective-permute|all-reduce)(?:-start)?\(", text)
    )


@AXES
@VARIANTS
def test_rows_stay_sharded(rng, method, axis_type):
    X, weights = normal(rng, (N, K)), rng.uniform(1, 2, N)
    rows = NamedSharding(mesh_of(axis_type), P("x"))
    sharded = jax.device_put((X, weights), rows)
    function = value_and_gradient(lambda X, w: bqr.qr(X, lambda v: w * v, method=method))
    program = function.lower(*sharded).compile()

    found = (dX, _), (Q, _) = program(*sharded)
    assert_close(found, value_and_gradient(reference)(X, weights))
    assert Q.sharding.is_equivalent_to(rows, 2) and dX.sharding.is_equivalent_to(rows, 2)
    assert collectives(program.as_text()) == {"all-reduce"}
    assert not re.search(rf"[a-z]\d+\[(\d+,)*{N}[,\]]", program.as_text())

    hard = np.eye(N)[:, [0, 1, 0, 99, 99, 2]] * [1, 0, 1, 1, 1, 1e-170]
    assert_contract(hard, np.diag(weights), *program(jax.device_put(hard, rows), sharded[1])[1])


@AXES
@VARIANTS
def test_batch_stays_sharded(rng, method, axis_type):
    X, weights = normal(rng, (8, 20, K)), rng.uniform(1, 2, (8, 20))
    members = NamedSharding(mesh_of(axis_type), P("x"))
    sharded = jax.device_put((X, weights), members)
    function = value_and_gradient(jax.vmap(lambda X, w: bqr.qr(X, w, method=method)))
    program = function.lower(*sharded).compile()

    found = program(*sharded)
    assert_close(found, value_and_gradient(jax.vmap(reference))(X, weights))
    assert found[1][0].sharding.is_equivalent_to(members, 3)
    assert collectives(program.as_text()) <= {"all-reduce"}


@AXES
def test_a_batch_of_stencils_is_not_gathered(rng, axis_type):
    def stencil_qr(X, w):
        return bqr.qr(
            X, lambda v: jnp.where(w > 0, 3 * w, 1) * v + jnp.roll(v, 1) + jnp.roll(v, -1)
        )

    data, function = (normal(rng, (8, 20, K)), rng.uniform(1, 2, (8, 20))), jax.vmap(stencil_qr)
    expected = value_and_gradient(function)(*data)
    with jax.set_mesh(mesh_of(axis_type)):
        sharded = jax.device_put(data, P("x"))
        program = value_and_gradient(function).lower(*sharded).compile()
        found = program(*sharded)
    assert_close(found, expected)
    assert collectives(program.as_text()) <= {"all-reduce"}


@pytest.mark.parametrize("name", CALLS)
def test_every_call_traces_on_explicit_axes(rng, name):
    data = normal(rng, (4, 20, 3)), normal(rng, (4, 20)), rng.uniform(1, 2, (4, 20))
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        batch = jax.jit(jax.vmap(CALLS[name])).trace(*jax.device_put(data, P("x")))
    assert all(result.sharding.spec[0] == "x" for result in batch.jaxpr.out_avals)


def test_host_arguments_beside_explicit_axes_without_jit_or_a_mesh(rng):
    X, weights = normal(rng, (4, N, K)), rng.uniform(1, 2, N)
    members = jax.device_put(X, NamedSharding(mesh_of(AxisType.Explicit), P("x")))
    found = jax.vmap(lambda X: bqr.qr(X, weights))(members)
    assert_close(tuple(found), tuple(jax.vmap(reference, (0, None))(X, weights)))


def test_a_growing_factorization_keeps_its_explicit_rows(rng):
    X, weights = normal(rng, (N, K)), rng.uniform(1, 2, N)

    def grown(X, weights):
        state = bqr.GrowingQR.from_matrix(X[:, :1], lambda v: weights * v, capacity=K)
        return jax.lax.scan(lambda state, x: (state.append(x)[0], None), state, X[:, 1:].T)[0]

    rows = NamedSharding(mesh_of(AxisType.Explicit), P("x"))
    state = jax.jit(grown)(*jax.device_put((X, weights), rows))
    assert_close((state.Q, state.R), reference(X, weights))
    assert state.Q.sharding.is_equivalent_to(rows, 2)


def test_a_matvec_with_a_rule_and_a_shard_map_on_explicit_axes(rng):
    @jax.custom_jvp
    def scaled(w, v):
        return w * v

    scaled.defjvps(lambda dw, _, w, v: dw * v, lambda dv, _, w, v: w * dv)
    X, weights = normal(rng, (N, K)), rng.uniform(1, 2, N)
    expected = value_and_gradient(reference)(X, 2 * weights)

    def factor(X, w):
        local = jax.shard_map(jnp.multiply, in_specs=P("x"), out_specs=P("x"))
        return bqr.qr(X, lambda v: scaled(w / 2, v) + local(w / 2, jax.reshard(v, P("x"))))

    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        assert_close(
            value_and_gradient(factor)(*jax.device_put((X, 2 * weights), P("x"))), expected
        )


@AXES
def test_eager_pivoting_with_a_dense_B_under_a_mesh(rng, axis_type):
    X, B = normal(rng, (N, K)), np.eye(N) + 0.01
    with jax.set_mesh(mesh_of(axis_type)):
        sharded = jax.device_put((X, B), P("x"))
        Q, R, order = bqr.qr(*sharded, pivoting=True)
    assert Q.sharding.is_equivalent_to(sharded[0].sharding, 2)
    assert_contract(X[:, np.asarray(order)], B, Q, R)


@pytest.mark.parametrize("batched", [False, True], ids=["rows", "batch"])
def test_weighted_fit_on_explicit_axes(rng, batched):
    shape = (8, 20) if batched else (N,)
    X, y, weights = normal(rng, (*shape, K)), normal(rng, shape), rng.uniform(1, 2, shape)
    sharded = jax.device_put((X, y, weights), NamedSharding(mesh_of(AxisType.Explicit), P("x")))
    fit = bqr.gls(*sharded[:2], weights=sharded[2])
    root = np.sqrt(weights)[..., None]
    assert_close(fit.coef, (np.linalg.pinv(root * X) @ (root * y[..., None]))[..., 0])


@pytest.mark.parametrize("name", CALLS)
def test_every_call_on_a_batch_inside_shard_map(rng, name):
    data = normal(rng, (4, 20, 3)), normal(rng, (4, 20)), rng.uniform(1, 2, (4, 20))
    batched, mesh = jax.vmap(CALLS[name]), mesh_of(AxisType.Auto)
    mapped = jax.shard_map(batched, mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    assert_close(jax.jit(mapped)(*data), jax.jit(batched)(*data), 1e-8)


@pytest.mark.parametrize("name", CALLS)
def test_every_call_traces_with_one_argument_split(rng, name):
    data, mesh = (normal(rng, (20, 3)), normal(rng, 20), np.ones(20)), mesh_of(AxisType.Auto)
    for i, whole in enumerate(data):

        def one(part, i=i):
            return CALLS[name](*map(jnp.asarray, (*data[:i], part, *data[i + 1 :])))

        mapped = jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=P("x"), out_specs=P("x"))
        shapes = jax.eval_shape(mapped, np.stack([whole] * 4))
        assert all(len(leaf) == 4 for leaf in jax.tree.leaves(shapes))


def test_a_shared_design_inside_shard_map(rng):
    X, Y = normal(rng, (20, 3)), normal(rng, (8, 20))
    fit = jax.vmap(jax.value_and_grad(lambda y: bqr.gls(X, y, covariance=bqr.AR1(0.6)).stderr[0]))
    mapped = jax.shard_map(fit, mesh=mesh_of(AxisType.Auto), in_specs=P("x"), out_specs=P("x"))
    assert_close(jax.jit(mapped)(Y), jax.jit(fit)(Y))


@pytest.mark.parametrize("name", ["svd", "extend"])
def test_more_functions_of_rows_inside_shard_map(rng, name):
    def factor(X, weights, axis_name=None):
        if name == "svd":
            U, s, Vh = bqr.svd(X, weights, rank=2, axis_name=axis_name)
            return U, s[:, None] * Vh
        V = X[:, :1] * 0 + weights[:, None] ** -0.5 / N**0.5
        Q, R, C = bqr.extend(V, X, weights, axis_name=axis_name)
        return Q, R + C

    def gradient(factor):
        return jax.jit(jax.value_and_grad(lambda *args: scalar_loss(*factor(*args)), (0, 1)))

    local, mesh = functools.partial(factor, axis_name="x"), mesh_of(AxisType.Auto)
    mapped = jax.shard_map(local, mesh=mesh, in_specs=P("x"), out_specs=(P("x"), P()))
    data = normal(rng, (N, K)), rng.uniform(1, 2, N)
    assert_close(gradient(mapped)(*data), gradient(factor)(*data), 1e-9)


def test_explicitly_sharded_series_on_one_design(rng):
    X, Y, rhos = normal(rng, (20, 3)), normal(rng, (8, 20)), rng.uniform(0, 0.8, 8)

    def reml(rho, y):
        return bqr.gls(X, y, covariance=bqr.AR1(rho)).reml_loglik

    slopes = jax.jit(jax.vmap(jax.value_and_grad(reml)))
    sharded = jax.device_put((rhos, Y), NamedSharding(mesh_of(AxisType.Explicit), P("x")))
    assert_close(slopes(*sharded), slopes(rhos, Y))


@AXES
def test_a_sharded_batch_of_sparse_factors(rng, axis_type):
    A = scipy.sparse.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(N, N))
    masses = rng.uniform(1, 2, (4, N))
    lowest = jax.value_and_grad(lambda m: bqr.eigsh(A, 1, m, sigma=0.0).eigenvalues[0])
    with jax.set_mesh(mesh_of(axis_type)):
        found = jax.jit(jax.vmap(lowest))(jax.device_put(masses, P("x")))
    for m, value, slope in zip(masses, *map(np.asarray, found), strict=True):
        exact, modes = scipy.linalg.eigh(A.toarray(), np.diag(m))
        assert_close((value, slope), (exact[0], -exact[0] * modes[:, 0] ** 2), 1e-8)


@AXES
def test_the_host_is_called_once_for_all_devices(rng, axis_type, monkeypatch):
    A, calls = scipy.sparse.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(N, N)), []

    def counted(function):
        return lambda argument: calls.append(function) or function(argument)

    monkeypatch.setattr(superlu, "_factored", counted(superlu._factored))
    B = scipy.sparse.linalg.LinearOperator(A.shape, counted(A.dot), dtype=float)
    X, rows = normal(rng, (N, K)), NamedSharding(mesh_of(axis_type), P("x"))
    for solve in lambda X: bqr.qr(X, B).R, lambda X: bqr.eigsh(A, 1, X[:, 0] ** 2, sigma=0.0)[0]:
        expected, count = np.asarray(jax.jit(solve)(X)), len(calls)
        assert_close(np.asarray(jax.jit(solve)(jax.device_put(X, rows))), expected)
        assert len(calls) == 2 * count > 0
        calls.clear()


def test_devices_take_turns_at_an_operator_with_a_work_array(rng):
    X, work = normal(rng, (4, N, K)), np.empty(N)

    def matvec(v):
        work[:] = 3 * v
        time.sleep(1e-3)
        return work + v[::-1]

    B = scipy.sparse.linalg.LinearOperator((N, N), matvec, dtype=float)
    specs = {"mesh": mesh_of(AxisType.Auto), "in_specs": P("x"), "out_specs": P("x")}
    found = jax.jit(jax.shard_map(lambda X: bqr.qr(X, B).R, **specs))(X)
    assert_close(np.asarray(found), bqr.qr(X, 3 * np.eye(N) + np.eye(N)[::-1]).R)


@pytest.mark.parametrize("name", ["lanczos", "lobpcg", "inference"])
def test_gradients_of_a_batch_on_explicit_axes(rng, name):
    data = normal(rng, (20, 3)), normal(rng, (4, 20)), rng.uniform(1, 2, 20)
    layouts = tuple(NamedSharding(mesh_of(AxisType.Explicit), s) for s in (P(), P("x"), P()))

    def loss(*args):
        return scalar_loss(*jax.tree.leaves(CALLS[name](*args)))

    gradients = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2)), (None, 0, None)))
    assert_close(gradients(*jax.device_put(data, layouts)), gradients(*data), 1e-7)


@pytest.mark.parametrize(
    ("method", "check_vma"),
    [
        ("auto", True),
        ("auto", False),
        ("right", True),
        ("left", True),
        (bqr.Blocked(block_size=4), True),
    ],
    ids=str,
)
def test_rows_inside_shard_map_with_a_halo_exchange(rng, method, check_vma):
    def local(X, diagonal):
        def stencil(v):
            above = jax.lax.ppermute(v[-1:], "x", [(i, i + 1) for i in range(3)])
            below = jax.lax.ppermute(v[:1], "x", [(i + 1, i) for i in range(3)])
            return diagonal * v - jnp.append(above, v[:-1]) - jnp.append(v[1:], below)

        return tuple(bqr.qr(X, stencil, method=method, axis_name="x"))

    mesh = mesh_of(AxisType.Auto)
    ours = value_and_gradient(
        jax.shard_map(
            local, mesh=mesh, in_specs=P("x"), out_specs=(P("x"), P()), check_vma=check_vma
        )
    )
    coupling = np.eye(N, k=1) + np.eye(N, k=-1)
    expected = value_and_gradient(lambda X, d: whitened_qr(X, jnp.diag(d) - coupling))
    X, diagonal = normal(rng, (N, K)), rng.uniform(3, 4, N)
    assert_close(ours(X, diagonal), expected(X, diagonal))
    hard = np.eye(N)[:, [0, 1, 0, 99, 99, 2]] * [1, 0, 1, 1, 1, 1e-170]
    assert_contract(hard, np.diag(diagonal) - coupling, *ours(hard, diagonal)[1])


@pytest.mark.parametrize("sharded", [False, True])
def test_concurrent_batches_do_not_deadlock(rng, sharded):
    X = normal(rng, (4, 2048, 24, 8))
    layout = NamedSharding(mesh_of(AxisType.Auto), P(None, "x")) if sharded else None
    factors = jax.jit(lambda X: [bqr.qr(batch, lambda v: v + v.mean()) for batch in X])
    for _ in range(3):
        assert_close(np.array([Q @ R for Q, R in factors(jax.device_put(X, layout))]), X)
