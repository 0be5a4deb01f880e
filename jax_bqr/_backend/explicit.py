"""Explicit mesh axes, which each entry point handles once, so that the algorithms never meet them.

On such axes a sharding is part of an array's type, and many operations must be told their result's.
So an entry point computes on Auto axes, where XLA works that out, and then shards its results.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend import core
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

Result = TypeVar("Result")
# Picks the parts of a result that have the n rows.
WithRows = Callable[[Any], Any]


def on_auto_axes(
    function: Callable[..., Result],
    *args: Any,
    with_rows: WithRows = lambda result: (),
    shapes: Sequence[tuple[int, ...]] = (),
) -> Result:
    """`function(*args)`, which must not close over arrays.

    The batch axes of every result are split like those of the arguments, which have the leading
    `shapes`. The rows of the parts `with_rows` are split like those of the first argument. All else
    is replicated.
    """
    meshes = [jax.sharding.get_abstract_mesh(), *map(_mesh, jax.tree.leaves(args))]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*args)
    auto, batch = _as_auto(mesh), _batch_spec(args, shapes)
    first, row_axis = args[0], len(shapes[0]) if shapes else 0

    def run(*args: Any) -> Result:
        with jax.sharding.use_abstract_mesh(auto):
            args = jax.tree.map(_to_auto, args, is_leaf=_holds_jaxpr)
            result = function(*args)
        has_rows = set(map(id, jax.tree.leaves(with_rows(result))))

        def placed(x: Array) -> Array:
            spec = [*batch, *[None] * (x.ndim - len(batch))]
            if id(x) in has_rows and (rows := _spec(first)[row_axis]) not in batch:
                spec[x.shape.index(first.shape[row_axis], len(batch))] = rows
            return jax.sharding.reshard(x, NamedSharding(mesh, PartitionSpec(*spec)))  # type: ignore[no-any-return]

        with jax.sharding.use_abstract_mesh(mesh):
            return jax.tree.map(placed, result)  # type: ignore[no-any-return]

    # Only under `jit` can an array change the types of its mesh's axes.
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args))
    return run(*args) if is_traced and not meshes[0].empty else jax.jit(run)(*args)


def _mesh(x: Any) -> Any:
    return jax.typeof(x).sharding.mesh


def _spec(x: Any) -> tuple[Any, ...]:
    return tuple(jax.typeof(x).sharding.spec)


def _as_auto(mesh: Any) -> Any:
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def _batch_spec(args: Sequence[Any], shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """For each batch axis, the mesh axes over which the first argument that splits it does."""
    spec: list[Any] = [None] * max(map(len, shapes), default=0)
    for arg, shape in zip(args, shapes, strict=False):
        for leaf in jax.tree.leaves(arg):
            for axis, names in enumerate(_spec(leaf)[: len(shape)], len(spec) - len(shape)):
                spec[axis] = spec[axis] or (None if names in spec else names)
    return spec


def _holds_jaxpr(node: Any) -> bool:
    return hasattr(node, "map_jaxpr")


def _to_auto(node: Any) -> Any:
    if _holds_jaxpr(node):
        return node.map_jaxpr(_back_on_explicit_axes if node.rules else _retyped)
    return jax.sharding.reshard(node, PartitionSpec())


def _back_on_explicit_axes(jaxpr: Any) -> Any:
    """For a function with derivative rules, which JAX has yet to trace. It gets whole vectors."""
    kinds = [variable.aval for variable in jaxpr.invars]
    function = jax.sharding.explicit_axes(
        core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, [])),
        in_sharding=tuple(kind.sharding.spec for kind in kinds),
    )
    arguments = (jax.ShapeDtypeStruct(k.shape, k.dtype, weak_type=k.weak_type) for k in kinds)
    return jax.make_jaxpr(lambda *args: list(map(_to_auto, function(*args))))(*arguments).jaxpr


def _retyped(value: Any) -> Any:
    """A user's function that was traced on Explicit axes, as it would have been on Auto ones.

    `jax.sharding.explicit_axes` could run it as it is, but would gather a sharded batch each time.
    """
    if isinstance(value, NamedSharding) and value.mesh.explicit_axes:
        return NamedSharding(_as_auto(value.mesh.abstract_mesh), PartitionSpec())
    if isinstance(value, AbstractMesh | jax.sharding.Mesh) and value.explicit_axes:
        return _as_auto(value.abstract_mesh)
    if isinstance(value, jax.core.ShapedArray):
        return value.update(sharding=_retyped(value.sharding))
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(_retyped, value))
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    jaxpr: Any = getattr(value, "jaxpr", value)
    renamed: dict[Any, Any] = {}

    def atom(old: Any) -> Any:
        if isinstance(old, core.Literal):
            return core.Literal(old.val, _retyped(old.aval))
        return renamed.setdefault(old, type(old)(_retyped(old.aval)))

    def atoms(holder: Any, *names: str) -> dict[str, Any]:
        return {name: list(map(atom, getattr(holder, name))) for name in names}

    # An equation remembers the mesh under which it was traced.
    context = jax.make_jaxpr(lambda x: -x)(0.0).eqns[0].ctx

    def equation(old: Any) -> Any:
        is_manual = old.primitive.name == "shard_map"  # whose body has no Explicit axes
        params = {
            k: v if is_manual and k == "jaxpr" else _retyped(v) for k, v in old.params.items()
        }
        return old.replace(params=params, ctx=context, **atoms(old, "invars", "outvars"))

    ends = atoms(jaxpr, "constvars", "invars", "outvars")
    jaxpr = jaxpr.replace(eqns=list(map(equation, jaxpr.eqns)), **ends)
    return core.ClosedJaxpr(jaxpr, value.consts) if isinstance(value, core.ClosedJaxpr) else jaxpr
