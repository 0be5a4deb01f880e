"""Named tuples that carry more than they unpack to, since their length is frozen."""

from typing import Any, ClassVar, Self

import jax


class WithExtra:
    """Adds the attribute named by `_extra` to a NamedTuple's pytree and pickle."""

    _fields: ClassVar[tuple[str, ...]]
    _extra: ClassVar[str]

    def __init_subclass__(cls) -> None:
        keys = [*map(jax.tree_util.GetAttrKey, (*cls._fields, cls._extra))]

        def flatten(result: Any) -> tuple[tuple[Any, ...], None]:
            return (*result, getattr(result, cls._extra)), None

        def flatten_with_keys(result: Any) -> tuple[list[Any], None]:
            return list(zip(keys, flatten(result)[0], strict=True)), None

        def unflatten(_: None, children: Any) -> Any:
            *fields, extra = children
            return cls(*fields)._with_extra(extra)

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _with_extra(self, value: Any) -> Self:
        vars(self)[self._extra] = value
        return self

    def _replace(self, **fields: Any) -> Self:
        changed: Self = super()._replace(**fields)  # type: ignore[misc]
        return changed._with_extra(getattr(self, self._extra))
