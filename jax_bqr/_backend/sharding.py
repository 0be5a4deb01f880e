"""What the backend asks of a mesh: how many devices share an array, and what `shard_map` varies.

The algorithms run on Auto axes (`explicit.py`), where XLA keeps an axis of length n sharded like
the rows of X. Inside `shard_map`, JAX wants both sides of a branch and both ends of a loop to
differ between the same devices, which `vary` arranges.
"""

import contextlib
import math
from collections.abc import Hashable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

Tree = TypeVar("Tree")


def mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """Enter the Explicit mesh of the traced arrays in `tree`, if the caller has set none.

    Types alone name no devices, so it serves under `jit`, and not under a bare `vmap` or `grad`.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
        meshes = (jax.typeof(x).sharding.mesh for x in traced)
        found = next((found for found in meshes if found.explicit_axes), mesh)
        if not found.empty and isinstance(lax.neg(0), jax.core.Tracer):  # only `jit` traces that
            mesh = found
    # JAX enters an empty mesh for a derivative rule, and its caches tell that from none. Without
    # entering one here too, `grad` would trace the whole factorization twice.
    return jax.sharding.use_abstract_mesh(mesh)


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
    return device_count(x) == 1 and all(map(_is_known, x.shape))


def _is_known(size: Any) -> bool:
    return not jax.export.is_symbolic_dim(size)


def row_shards(x: Array, axis: int = 0) -> int:
    """A number of equal parts of `axis`, of which none straddles two devices."""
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
