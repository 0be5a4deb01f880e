"""Array operations that keep working on Explicit mesh axes and inside `shard_map`.

The rule throughout: an axis of length n is sharded like the rows of X, and all else is
replicated.

Every layer calls these where a plain operation would lose that layout.
"""

import contextlib
import math
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def _is_explicit(x: Any) -> bool:
    return isinstance(x, Array) and bool(jax.typeof(x).sharding.mesh.explicit_axes)


def mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """Enter the Explicit mesh of the traced arrays in `tree`, if the caller has set none."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
        mesh = next((jax.typeof(x).sharding.mesh for x in traced if _is_explicit(x)), mesh)
    # JAX enters an empty mesh for a derivative rule, and its caches tell that from none. Without
    # entering one here too, `grad` would trace the whole factorization twice.
    return jax.sharding.use_abstract_mesh(mesh)


def by_rows(like: Array, ndim: int, axis: int = 0) -> NamedSharding | None:
    """The sharding that splits the first of `ndim` axes as `like` splits its `axis`."""
    if not _is_explicit(like):
        return None
    layout = jax.typeof(like).sharding
    return NamedSharding(layout.mesh, PartitionSpec(layout.spec[axis], *[None] * (ndim - 1)))


def replicated(like: Array, ndim: int) -> NamedSharding | None:
    if not _is_explicit(like):
        return None
    return NamedSharding(jax.typeof(like).sharding.mesh, PartitionSpec(*[None] * ndim))


def place(x: Array, layout: NamedSharding | None) -> Array:
    return x if layout is None else jax.sharding.reshard(x, layout)


def on_mesh(tree: Tree) -> Tree:
    """Put constants on the current mesh, which `vmap` needs of a loop's carry to shard it."""
    mesh = jax.sharding.get_abstract_mesh()

    def move(x: Array) -> Array:
        has_none = jax.typeof(x).sharding.mesh.empty
        return (
            place(x, NamedSharding(mesh, PartitionSpec(*[None] * jnp.ndim(x)))) if has_none else x
        )

    moved: Tree = jax.tree.map(move, tree) if mesh.explicit_axes else tree
    return moved


def gathered(tree: Tree) -> Tree:
    """Every array whole on each device, for work that moves rows about."""
    whole: Tree = jax.tree.map(lambda x: place(x, replicated(x, jnp.ndim(x))), tree)
    return whole


def batched_alike(parts: Sequence[Array]) -> Sequence[Array]:
    """Parts that `vmap` can join. On Explicit axes it cannot join a shared one to a batched one."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return parts
    # An empty sum is batched if its part is, and stays linear in a tangent.
    nothing = sum(jnp.asarray(part)[None][:0].sum().real for part in parts)
    return [part + jnp.asarray(nothing).astype(part.dtype) for part in parts]


def concatenate(parts: Sequence[Array], axis: int = 0) -> Array:
    return jnp.concatenate(batched_alike(parts), axis)


def stack(parts: Sequence[Array], axis: int = 0) -> Array:
    return jnp.stack(batched_alike(parts), axis)


def take_columns(A: Array, indices: ArrayLike) -> Array:
    """`A[..., indices]`. Explicit axes cannot gather by indices that differ within a batch."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return A.at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    chosen = jnp.arange(A.shape[-1])[:, None] == indices
    return jnp.where(chosen, A[..., None], 0).sum(axis=-2)


def rows_like(x: Array, like: Array) -> Array:
    """`x` with its rows sharded like those of `like`, and its columns whole."""
    return place(x, by_rows(like, x.ndim) or replicated(x, x.ndim))


def contract(X: Array, Y: Array, axes: tuple[int, int]) -> Array:
    """Sum X·Y over their axes of length n. The small result is replicated."""
    dimensions = (((axes[0],), (axes[1],)), ((), ()))
    ndim = X.ndim + Y.ndim - 2
    return lax.dot_general(
        X, Y, dimensions, out_sharding=replicated(X, ndim) or replicated(Y, ndim)
    )


def row_numbers(like: Array) -> Array:
    return lax.broadcasted_iota(jnp.uint32, like.shape[:1], 0, out_sharding=by_rows(like, 1))


def batch_like(x: Array, like: Array, ndim: int) -> Array:
    """`x` with its first `ndim` axes sharded like those of `like`, and the others whole."""
    if not _is_explicit(like):
        return x
    layout = jax.typeof(like).sharding
    return place(x, NamedSharding(layout.mesh, PartitionSpec(*tuple(layout.spec)[:ndim])))


def device_count(x: Array) -> int:
    """The size of the mesh over which `x` may be sharded. Inside `shard_map`, data is local.

    A host array given to `jit(in_shardings=...)` carries no mesh. It takes the routes for one
    device, which XLA partitions correctly, though with more communication.
    """
    mesh = jax.typeof(x).sharding.mesh
    mesh = jax.sharding.get_abstract_mesh() if mesh.empty else mesh
    return math.prod(size for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)


def shared_mesh(tree: Any) -> Any:
    """The mesh over which some leaf may be sharded, or None if one device holds them all."""
    x = max(jax.tree.leaves(tree), key=device_count)
    current = jax.sharding.get_abstract_mesh()
    mesh = jax.typeof(x).sharding.mesh if current.empty else current
    return mesh if device_count(x) > 1 else None


def is_local(x: Array) -> bool:
    """Whether `x` can be cut into pieces: it lies on one device, and its shape is known."""
    return device_count(x) == 1 and not _is_explicit(x) and all(map(_is_known, x.shape))


def _is_known(size: Any) -> bool:
    return not jax.export.is_symbolic_dim(size)


def row_shards(x: Array, axis: int = 0) -> int:
    """A number of equal parts of `axis`, of which none straddles two devices."""
    if _is_explicit(x):
        return int(x.shape[axis] // jax.typeof(x).sharding.shard_shape(x.shape)[axis])
    return math.gcd(x.shape[axis], device_count(x))


def varying_axes(tree: Any) -> frozenset[Hashable]:
    """The axes of an enclosing `shard_map` along which some leaf differs between devices."""
    types = (
        leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        for leaf in jax.tree.leaves(tree)
    )
    kinds = (kind.manual_axis_type for kind in types)
    return frozenset().union(*(kind.varying for kind in kinds if kind is not None))


def varying_type(shape: tuple[int, ...], dtype: Any, axes: frozenset[Hashable]) -> Any:
    if not axes:
        return jax.ShapeDtypeStruct(shape, dtype)
    layout = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    kind = jax.sharding.ManualAxisType(varying=axes)
    return jax.ShapeDtypeStruct(shape, dtype, sharding=layout, manual_axis_type=kind)


def vary_with(x: Array, *others: Any) -> Array:
    """`x`, typed as varying wherever one of `others` does."""
    return vary(x, varying_axes(others))


def vary(x: Array, axes: frozenset[Hashable]) -> Array:
    """`x`, typed as varying along `axes`."""
    missing = axes - varying_axes(x) if axes else axes
    return lax.pcast(x, tuple(sorted(missing, key=str)), to="varying") if missing else x


def vary_like(tree: Tree, like: Tree) -> Tree:
    varied: Tree = jax.tree.map(lambda x, other: vary(x, varying_axes(other)), tree, like)
    return varied
