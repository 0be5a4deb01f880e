"""Turns each form of B that users may pass into an `Operator`. Public functions start here."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse

from jax_bqr._backend import sharding
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import Data, as_array, working_dtype
from jax_bqr._inputs.host import as_host_numbers
from jax_bqr._operators.host_operator import HostOperator, coarseness
from jax_bqr._operators.inexact import Approximate, Inexact
from jax_bqr._operators.operator import Dense, Diagonal, Identity, Operator
from jax_bqr._operators.sparse import from_triplets
from jax_bqr._operators.traced import Matmat, Matvec, from_jaxpr

FORMS = (
    "None, weights of shape (n,), a matrix of shape (n, n), a function v -> Bv, a BlockMatvec, "
    "a BCOO, BCSR or SciPy sparse matrix, a SciPy LinearOperator, or a Lineax operator"
)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class BlockMatvec:
    """Marks a function that multiplies a whole block: shape (n, m) to (n, m), for any m."""

    function: Callable[[Array], Array]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"BlockMatvec takes a function V -> BV; got {self.function!r}.")

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        is_leaf = jax.tree_util.all_leaves([self.function])
        return (jax.tree_util.Partial(self.function) if is_leaf else self.function,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any]) -> "BlockMatvec":
        wrapper = object.__new__(cls)  # JAX also unflattens placeholders, which fail the check
        object.__setattr__(wrapper, "function", children[0])
        return wrapper


class _Sparse(Protocol):
    def tocoo(self) -> Any: ...


class _Lineax(Protocol):
    def mv(self, vector: Any) -> Any: ...


OperatorLike: TypeAlias = (
    Data
    | Callable[[Array], Array]
    | BlockMatvec
    | Inexact
    | sparse.BCOO
    | sparse.BCSR
    | _Sparse
    | _Lineax
    | None
)


def as_operators(
    forms: dict[str, OperatorLike],
    n: int,
    dtype: Any,
    widths: Sequence[int] = (),
    batched: bool = False,
    data: Any = (),
    inexact: bool = False,
) -> tuple[list[Operator], np.dtype[Any]]:
    """Operators on vectors of length n, and the type that they and data of `dtype` share.

    `forms` maps the names used in messages to what the user passed. `widths` are the block
    widths worth tracing a `BlockMatvec` at. A stack of matrices is allowed if `batched`. `data`
    holds the arrays from which the vectors will be made. `inexact` admits an `Inexact`.
    """
    errors = {name: float(form.rtol) for name, form in forms.items() if isinstance(form, Inexact)}
    if errors and not inexact:
        raise TypeError(
            f"{min(errors)} cannot be Inexact here: only qr, extend, svd, polar and the fits "
            "take that. Pass the operator itself, and to an eigensolver a tol that it can meet."
        )
    forms = {name: form.B if isinstance(form, Inexact) else form for name, form in forms.items()}
    parsed = {name: _parse(form, name, n, batched) for name, form in forms.items()}
    stored = [form for form in parsed.values() if isinstance(form, Operator)]
    typed = [*jax.tree.leaves(stored), *(form for form in stored if isinstance(form, HostOperator))]
    dtype = working_dtype(dtype, *(part.dtype for part in typed))
    axes = sharding.varying_axes((stored, data))
    while True:  # ends, since each round widens the type
        traced = {name: _trace(form, name, n, dtype, axes, widths) for name, form in parsed.items()}
        results = [result for _, result in traced.values()]
        common = working_dtype(dtype, *(result.dtype for result in results))
        if common == dtype and axes >= sharding.varying_axes(results):
            break
        dtype, axes = common, axes | sharding.varying_axes(results)
    for name, (operator, result) in traced.items():
        is_exact = name != "preconditioner" and name not in errors
        if (
            is_exact
            and isinstance(operator, HostOperator)
            and coarseness(operator.dtype, dtype) > 1
        ):
            host.warn(
                f"{name} is a {operator.dtype} operator, so a {dtype} result has single accuracy. "
                f"Build {name} from double-precision numbers, or pass {operator.dtype} data."
            )
        _require_type(result, name, dtype)
    found = {name: _promote(operator, dtype) for name, (operator, _) in traced.items()}
    return [
        Approximate(B, errors[name]) if name in errors else B for name, B in found.items()
    ], dtype


def as_linear_map(
    function: Callable[[Array], Array], name: str, n: int, dtype: Any, data: Any
) -> Matvec:
    """A function of one vector that may return a longer one, traced at the type that it keeps."""
    axes = sharding.varying_axes(data)
    while True:  # ends, since each round widens the type
        traced, result = _trace_function(function, name, (n,), dtype, axes, True)
        if result.dtype.kind == "c" and np.dtype(dtype).kind != "c":
            raise TypeError(
                f"{name} makes real data complex, which would change its likelihood. For a real Σ, "
                "return jnp.concatenate([w.real, w.imag]). For a complex one, pass complex data."
            )
        dtype, given = working_dtype(dtype, result.dtype), dtype
        if dtype == given and axes >= sharding.varying_axes(result):
            _require_type(result, name, dtype)
            return traced
        axes |= sharding.varying_axes(result)


def _require_type(result: Any, name: str, dtype: Any) -> None:
    if result.dtype != dtype:
        raise TypeError(
            f"{name} returns {result.dtype} for {dtype} input, which loses accuracy. Return "
            f"{dtype}, or pass data of type {result.dtype}."
        )


def size_of(form: Any) -> int | None:
    """The length of the vectors that an operator takes, if its form tells."""
    if hasattr(form, "mv") and hasattr(form, "in_structure"):
        form = form.in_structure()
    shape = np.shape(form) if isinstance(form, list | tuple) else getattr(form, "shape", ())
    return int(shape[-1]) if shape else None


def _parse(form: Any, name: str, n: int, batched: bool) -> Any:
    """An Operator, or a function that is still to be traced."""
    if form is None:
        return Identity()
    if isinstance(form, BlockMatvec):
        return form
    if isinstance(form, sparse.BCOO | sparse.BCSR):
        _check_square(form.shape, name, n)
        return _from_jax_sparse(form)
    if hasattr(form, "tocoo"):
        _check_square(form.shape, name, n)
        entries = form.tocoo()
        return from_triplets(as_host_numbers(entries.data, name), entries.row, entries.col, n)
    if hasattr(form, "matmat"):
        _check_square(form.shape, name, n)
        return HostOperator(form)
    if hasattr(form, "solve") and hasattr(form, "perm_r"):
        raise TypeError(
            f"{name} is an LU factorization. Pass "
            "LinearOperator(lu.shape, lu.solve, matmat=lu.solve)."
        )
    if hasattr(form, "mv") and hasattr(form, "in_structure"):
        return _from_lineax(form, name, n)
    if hasattr(form, "solve") and hasattr(form, "logdet"):
        raise TypeError(
            f"{name} is a covariance. For the inner product of its inverse, pass covariance.solve."
        )
    if callable(form):
        return form
    try:
        array = as_array(form, name)
    except TypeError:
        raise TypeError(f"{name} must be {FORMS}; got {type(form).__name__}.") from None
    if array.shape == (n,):
        return Diagonal(array)
    if array.shape[-2:] == (n, n) and (batched or array.ndim == 2):
        return Dense(array)
    raise ValueError(
        f"{name} must have shape ({n},) or ({'..., ' if batched else ''}{n}, {n}) to act on "
        f"vectors of length {n}; got {array.shape}. For a batch of weights use jax.vmap."
    )


def _check_square(shape: tuple[int, ...], name: str, n: int) -> None:
    if tuple(shape) != (n, n):
        raise ValueError(
            f"{name} must have shape ({n}, {n}) to act on vectors of length {n}; got {shape}."
        )


def _from_jax_sparse(matrix: Any) -> Operator:
    with jax.ensure_compile_time_eval():  # so that known indices stay known under jit
        if isinstance(matrix, sparse.BCSR):
            matrix = matrix.to_bcoo()
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        rows, columns = matrix.indices.T
    return from_triplets(matrix.data, rows, columns, matrix.shape[0])


def _from_lineax(operator: Any, name: str, n: int) -> Callable[[Array], Array]:
    structure = operator.in_structure()
    if getattr(structure, "shape", None) != (n,):
        raise ValueError(f"{name} must act on one vector of shape ({n},); it takes {structure}.")

    def multiply(v: Array) -> Any:
        # A Lineax operator may accept its declared type alone.
        if jnp.iscomplexobj(v) and not jnp.issubdtype(structure.dtype, jnp.complexfloating):
            return multiply(v.real) + 1j * multiply(v.imag)
        if jnp.promote_types(v.dtype, structure.dtype) == structure.dtype:
            v = v.astype(structure.dtype)
        return operator.mv(v)

    return multiply


def _trace(
    form: Any, name: str, n: int, dtype: Any, axes: frozenset[Hashable], widths: Sequence[int]
) -> tuple[Operator, jax.ShapeDtypeStruct]:
    """The operator, and the type of its product with a vector of `dtype` that varies on `axes`."""
    if isinstance(form, Operator):
        return form, jax.ShapeDtypeStruct((n,), dtype)
    if not isinstance(form, BlockMatvec):
        return _trace_function(form, name, (n,), dtype, axes)
    widths = tuple(sorted({1, *filter(None, widths)}))
    traces = [_trace_function(form.function, name, (n, width), dtype, axes) for width in widths]
    return Matmat(tuple(trace for trace, _ in traces), widths), traces[0][1]


def _trace_function(
    function: Callable[[Array], Any],
    name: str,
    shape: tuple[int, ...],
    dtype: Any,
    axes: frozenset[Hashable],
    may_grow: bool = False,
) -> tuple[Matvec, jax.ShapeDtypeStruct]:
    try:
        # JAX caches traces by function, and would reuse stale values: hence a fresh lambda.
        trace = jax.make_jaxpr(lambda v: function(v), return_shape=True)
        closed, result = trace(sharding.varying_type(shape, dtype, axes))
    except jax.errors.JAXTypeError as error:
        foreign = ", or wrap foreign code in a SciPy LinearOperator" * (not may_grow)
        raise TypeError(
            f"{name} cannot be traced. Write it with jax.numpy, without NumPy calls or Python "
            f"branches on its argument{foreign}."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"{name} failed on a traced {dtype} array of shape {shape}: {error}\nPass a JAX "
            "function of one vector, or wrap a function of a block in BlockMatvec."
        ) from error
    found: Any = getattr(result, "shape", type(result).__name__)
    if found != shape and not (may_grow and getattr(result, "ndim", 0) == 1 and found > shape):
        longer = ", or a longer vector" * may_grow
        raise ValueError(
            f"{name} must return one array of its input's shape {shape}{longer}; got {found}."
        )
    if any(isinstance(constant, jax.Ref) for constant in closed.consts):
        raise TypeError(
            f"{name} closes over a jax.Ref, which could change between its products. Read the "
            "Ref first, as value = ref[...], and close over the value."
        )
    varying = closed.out_avals[0].manual_axis_type.varying
    return from_jaxpr(closed), sharding.varying_type(shape, result.dtype, varying)


def _promote(operator: Operator, dtype: np.dtype[Any]) -> Operator:
    """Stored entries at the working precision. Real ones stay real."""

    def cast(entries: Array) -> Array:
        return entries.astype(dtype if jnp.iscomplexobj(entries) else jnp.finfo(dtype).dtype)

    return operator.map_entries(cast)
