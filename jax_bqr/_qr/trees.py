"""`tree_qr`: `qr` for vectors that are pytrees or grids."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._backend.precision import full_precision
from jax_bqr._inputs.checks import as_array, require_known_sizes, working_dtype
from jax_bqr._operators.forms import BlockMatvec, OperatorLike
from jax_bqr._operators.inexact import Inexact
from jax_bqr._qr.api import qr
from jax_bqr._qr.results import QRResult


class _Layout(NamedTuple):
    """The structure of one vector. Flattened, it is its leaves in order, each in C order."""

    structure: Any
    shapes: list[tuple[int, ...]]
    dtypes: list[Any] | None = None  # if the leaves keep their own precisions

    def flatten(self, leaves: list[Any], stack: tuple[int, ...] = ()) -> Array:
        pairs = zip(leaves, self.shapes, strict=True)
        return jnp.concatenate(
            [jnp.reshape(leaf, (*stack, math.prod(shape))) for leaf, shape in pairs], axis=-1
        )

    def unflatten(self, vectors: Array) -> Any:
        parts = jnp.split(vectors, np.cumsum(list(map(math.prod, self.shapes)))[:-1], axis=-1)
        if self.dtypes is not None:
            parts = list(map(jnp.astype, parts, self.dtypes))
        pairs = zip(parts, self.shapes, strict=True)
        return self.structure.unflatten(
            part.reshape(vectors.shape[:-1] + shape) for part, shape in pairs
        )

    def fits(self, tree: Any, stack: tuple[int, ...] = ()) -> bool:
        leaves, structure = jax.tree.flatten(tree)
        shapes = [getattr(leaf, "shape", () if np.isscalar(leaf) else None) for leaf in leaves]
        return bool(structure == self.structure) and shapes == [
            stack + shape for shape in self.shapes
        ]


@full_precision
def tree_qr(X: Any, B: Any = None) -> QRResult:
    """`qr` of k vectors that are pytrees, stacked as `vmap` stacks them.

    Args:
        X: A pytree, or one array, whose leaves all have a leading axis of length k.
        B: A function from one vector to one of the same structure, or a Lineax operator on
            that structure; a `BlockMatvec` on stacks like X; a pytree of weights shaped like
            one vector; or a matrix or operator on vectors flattened as by `ravel_pytree`.

    Returns:
        Q, a pytree like X, and R. Vector j of X is the sum of R[i, j] times vector i of Q. Q has
        min(n, k) vectors, with n the size of one. Its leaves have one floating type, unless B
        needs those of X, which mix precisions: they then keep these, and have single accuracy.

    Failure modes:
        Those of `qr`. Leaves whose leading axes differ raise `ValueError`.

    Examples:
        >>> Q, R = bqr.tree_qr({"a": jnp.array([3.0]), "b": jnp.array([[0.0, 4.0]])})
        >>> print(Q["a"], Q["b"], R)
        [0.6] [[0.  0.8]] [[5.]]
    """
    B, rtol = (B.B, B.rtol) if isinstance(B, Inexact) else (B, None)
    paths, structure = jax.tree.flatten_with_path(X)
    leaves = [as_array(leaf, f"X{jax.tree_util.keystr(path)}") for path, leaf in paths]
    stacks = {leaf.shape[:1] for leaf in leaves}
    if len(stacks) != 1 or () in stacks:
        raise ValueError(
            "The leaves of X must share a leading axis of length k; got "
            f"{[leaf.shape for leaf in leaves]}. "
            "Stack vectors with jax.tree.map(lambda *leaves: jnp.stack(leaves), *vectors)."
        )
    for leaf in leaves:
        require_known_sizes(leaf.shape, "X")
    layout = _Layout(structure, [leaf.shape[1:] for leaf in leaves])
    flat = layout.flatten(leaves, stacks.pop()).T
    if _needs_own_precisions(B, layout, leaves, flat.dtype):
        layout = layout._replace(dtypes=[_in_kind_of(flat, leaf) for leaf in leaves])
        flat = flat.astype(_in_kind_of(flat, jnp.zeros((), np.float32)))
    operator = _on_flat_vectors(B, layout)
    Q, R = qr(flat, operator if rtol is None else Inexact(operator, rtol))
    if Q.ndim != 2:
        raise ValueError("B must be one operator. Use jax.vmap for a batch.")
    return QRResult(layout.unflatten(Q.T), R)


def _in_kind_of(kind: Array, precision: Array) -> np.dtype[Any]:
    """Complex if `kind` is, with the precision of the other."""
    real = jnp.finfo(
        precision.dtype if jnp.issubdtype(precision.dtype, jnp.inexact) else float
    ).dtype
    return np.dtype(jnp.promote_types(real, np.complex64) if jnp.iscomplexobj(kind) else real)


def _needs_own_precisions(B: Any, layout: _Layout, leaves: list[Array], common: Any) -> bool:
    """Whether B refuses or narrows the wider of two precisions, as a Hessian's product does."""
    floating = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    bits = {jnp.finfo(dtype).bits for dtype in floating}
    function = B.function if isinstance(B, BlockMatvec) else getattr(B, "mv", B)
    if bits != {32, 64} or not callable(function) or hasattr(B, "matmat"):
        return False
    if hasattr(B, "mv") and hasattr(B.in_structure(), "shape"):
        return False
    stack = (1,) if isinstance(B, BlockMatvec) else ()
    wide = layout.structure.unflatten(
        jax.ShapeDtypeStruct(stack + s, common) for s in layout.shapes
    )
    try:
        products = jax.tree.leaves(jax.eval_shape(lambda v: function(v), wide))
    except (TypeError, ValueError):
        return True
    return any(jnp.finfo(working_dtype(product.dtype)).bits < 64 for product in products)


def _on_flat_vectors(B: Any, layout: _Layout) -> OperatorLike:
    def flat(function: Any, vectors: Array) -> Array:
        argument, stack = layout.unflatten(vectors), vectors.shape[:-1]
        product = function(argument)
        if not layout.fits(product, stack):
            expected, found = (jax.tree.map(jnp.shape, tree) for tree in (argument, product))
            raise ValueError(
                f"B must return its argument's structure and shapes, {expected}; got {found}."
            )
        joined = layout.flatten(jax.tree.leaves(product), stack)
        return joined if layout.dtypes is None else joined.astype(_in_kind_of(joined, vectors))

    if isinstance(B, BlockMatvec):
        return BlockMatvec(lambda V: flat(B.function, V.T).T)
    if hasattr(B, "mv") and not hasattr(B.in_structure(), "shape"):
        return lambda v: flat(B.mv, v)
    if hasattr(B, "mv") or hasattr(B, "matmat") or hasattr(B, "todense"):
        return (lambda v: flat(B.mv, v)) if hasattr(B, "mv") and B.in_structure().ndim != 1 else B
    if layout.fits(B):
        return layout.flatten([as_array(leaf, "B") for leaf in jax.tree.leaves(B)])
    if callable(B):
        return lambda v: flat(B, v)
    if isinstance(B, dict | tuple):
        raise ValueError(
            f"As weights, B must have the structure of X and the shapes {layout.shapes}."
        )
    return B  # type: ignore[no-any-return]
