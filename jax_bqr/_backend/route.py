"""Every size at which the backend changes its kernels, and how a test forces a route.

These sizes change the time and the last digits, never the answer.

Most of its callers are in `_backend/`. Each solver has a `route.py` for its own choices.
"""

import enum
import math
from typing import Any, Literal, NamedTuple, TypeVar

import jax

Choice = TypeVar("Choice")

# `with forced((route, ...))` overrides each choice of that type. It is part of jit's cache key.
forced: Any = jax.make_user_context(default_value=())


def unless_forced(chosen: Choice) -> Choice:
    return next((route for route in forced.value if type(route) is type(chosen)), chosen)


class Platform(enum.Enum):
    OWN = enum.auto()
    ACCELERATOR = enum.auto()  # forced, a CPU runs the operations that an accelerator would get


def may_tune() -> bool:
    return unless_forced(Platform.OWN) is Platform.OWN


class Limits(NamedTuple):
    # XLA adds terms one after another. These are the most that a reduction, and a product with
    # a vector, may take in one piece.
    reduction: int = 256
    dot: int = 1024
    # A product of two blocks sums in pieces itself, unless both are very narrow. The contract
    # allows wider ones more: this many rows for each column.
    block_product: int = 4096
    # Equal terms are the worst case. A careful product takes them in tiles this short, unless it
    # has so many columns that the contract allows their errors.
    careful_tile: int = 16
    careful_columns: int = 32
    # The rows from which the work that a scan's stages save repays compiling them.
    staged_rows: int = 4096
    # From so many entries on, one matrix's product with a vector repays a longer way to write it.
    matvec_entries: int = 2**16
    # Past this many terms, the CPU compiler makes three kernels of one reduction.
    unsplit_reduction: int = 32
    # The most columns to handle one by one, which spares copies of the block and small products.
    unrolled_columns: int = 8
    # The numbers that the members of a batch may hold in dense matrices of their own.
    batch_workspace: int = 2**23
    # The entries of the candidates that `screen` works on at a time.
    screened_entries: int = 2**19
    # The most entries of a mask to embed in the program, where it costs no kernel.
    constant_entries: int = 2**12
    # Unfinished members of a batch are gathered in chunks of at least this many entries.
    gathered_entries: int = 2**16
    # The most entries in an argument of a call that tries a lean program first.
    lean_entries: int = 2**23
    # A chunk of this size, with its temporaries, stays in a core's own cache.
    cached_bytes: int = 2**17
    # jaxlib gives a batch with more work than about four times this to its thread pool.
    inline_work: int = 50_000
    # OpenBLAS keeps to one thread for a triangle of this many columns, and for the real QR of
    # this many entries.
    unthreaded_columns: int = 20
    unthreaded_entries: int = 2**13
    # Multiplications beyond which a loop costs more than the spinning threads that it avoids.
    looped_work: int = 2**25


_WIDEST_PLAIN_PRODUCT = 3
_MOST_GATHERED_CHUNKS = 32
_LONGEST_PADDED_ROW = 32
_MOST_PADDING = 3
_MOST_PADDED_PARTS = 4
_MOST_SLABS = 16
# A fit's sizes are rounded up while running takes far less time than compiling. The time of a
# short response hardly depends on its rows, and that of many columns grows with their square.
_FEWEST_COUNTED_ROWS = 1024
_MOST_WIDELY_SHARED = 2**15
_MOST_PADDED_ROWS = 2**18
_MOST_PADDED_ENTRIES = 2**22
_FEWEST_PADDED = 16
_MOST_DOUBLED = 64


def limits() -> Limits:
    return unless_forced(Limits())


def reduction_piece(n: int) -> int | None:
    """The length of the pieces in which to add up n terms, or None for one piece."""
    return None if n <= limits().reduction else limits().reduction


def scan_tile(n: int, k: int) -> int | None:
    """The length of the tiles in which a scan stores k vectors, or None to keep them whole."""
    return None if n <= limits().dot * max(k / 8, 1) else limits().dot


def sums_at_once(n: int) -> bool:
    """Whether a fit's sum may add its n terms one after another, as a scatter does."""
    return n <= limits().block_product


def slab(n: int, height: int) -> int:
    """How many of n rows to fold at a time into `height` rows."""
    return height * math.ceil(n / (height * _MOST_SLABS))


def scan_stages(n: int) -> int:
    return 3 if n >= limits().staged_rows else 1


class Product(NamedTuple):
    kind: Literal["whole", "padded tiles", "tiles"]
    tile: int


def inner_product(n: int, narrowest: int, widest: int, careful: bool) -> Product:
    """How to take XᴴY for blocks of these widths."""
    sizes = limits()
    tile = sizes.reduction * max(narrowest, 4) // 8
    if careful and 0 < narrowest <= sizes.careful_columns and n > sizes.careful_tile:
        kind: Any = "padded tiles" if n <= sizes.block_product else "tiles"
        return Product(kind, max(sizes.careful_tile, narrowest))
    if narrowest <= 1:
        return Product("padded tiles" if narrowest and n > sizes.dot else "whole", sizes.dot)
    if widest <= _WIDEST_PLAIN_PRODUCT:
        return Product("padded tiles" if n > sizes.reduction else "whole", tile)
    longest = narrowest * min(sizes.block_product, narrowest * sizes.reduction)
    return Product("tiles" if n > longest else "whole", tile)


def rewrites_matvec(entries: int) -> bool:
    """At `Precision.HIGHEST`, the CPU code of JAX 0.12 for that product is not vectorized."""
    return entries >= limits().matvec_entries


def splits_reduction(length: int) -> bool:
    return length > limits().unsplit_reduction


def pads_parts(count: int) -> bool:
    """Each padded part costs as much as the whole."""
    return count <= _MOST_PADDED_PARTS


def unrolls_columns(count: int) -> bool:
    return 0 < count <= limits().unrolled_columns


def members_at_once(workspace: int) -> int | None:
    """How many members of a batch to hold, if each needs so many numbers. None for all."""
    return max(limits().batch_workspace // workspace, 1) if workspace else None


def screened_columns(n: int) -> int:
    """How many candidates to test at a time."""
    return max(limits().screened_entries // max(n, 1), 1)


def tries_lean(entries: int) -> bool:
    """Whether compiling less repays the risk of running twice."""
    return entries <= limits().lean_entries


def embeds_mask(entries: int) -> bool:
    return entries <= limits().constant_entries


def gathered_chunk(members: int, entries: int) -> int | None:
    """How many unfinished members to take at a time, or None for the whole batch."""
    count = min(_MOST_GATHERED_CHUNKS, math.ceil(entries / limits().gathered_entries))
    return math.ceil(members / count) if count > 1 else None


def cached_chunk(members: int, nbytes: int, of_blocks: bool) -> int | None:
    """How many members fit the cache, or None for all. Products of blocks need more."""
    cache = limits().cached_bytes * (8 if of_blocks else 1)
    return math.ceil(members * cache / nbytes) if nbytes > 8 * cache else None


def inline_chunk(members: int, work: int) -> int | None:
    """How many matrices LAPACK takes without the thread pool, or None for all."""
    chunk = max(limits().inline_work // max(work, 1), 1)
    return None if members * work <= limits().inline_work else chunk


def wakes_blas(k: int, is_complex: bool) -> bool:
    """Whether a loop should stand in for LAPACK on one matrix of k columns."""
    work = k**3 * (4 if is_complex else 1)
    return k > limits().unthreaded_columns and work <= limits().looped_work


def unthreaded_panel(rows: int, is_complex: bool) -> int:
    return max(limits().unthreaded_entries // (4 if is_complex else 1) // rows, 1)


class FitSizes(NamedTuple):
    rows: int
    columns: int
    responses: int


class Sharing(enum.Enum):
    PADDED = enum.auto()
    EXACT = enum.auto()  # forced, a fit is compiled for its own sizes


def shares_widely(rows: int, responses: int) -> bool:
    """Whether a fit is so quick that doubling its sizes costs far less than compiling it."""
    is_small = max(rows, _FEWEST_COUNTED_ROWS) * responses <= _MOST_WIDELY_SHARED
    return is_small and unless_forced(Sharing.PADDED) is Sharing.PADDED


def padded_fit(own: FitSizes) -> FitSizes:
    rows, columns, responses = own
    if shares_widely(rows, responses):
        columns = _rounded_up(columns, _FEWEST_PADDED, _MOST_DOUBLED)
        return FitSizes(_rounded_up(rows, 64, rows), columns, _rounded_up(responses, 1, responses))
    if not _shares_narrowly(rows, responses):
        return own
    if responses > 1:
        return own._replace(responses=_rounded_up(responses))
    return own._replace(rows=_rounded_up(rows))


def padded_groups(rows: int, responses: int, count: int, is_crossed: bool) -> int:
    """The slots for a term's groups. The time grows with the cube of the crossed ones."""
    if shares_widely(rows, responses):
        return _rounded_up(count, _FEWEST_PADDED, _MOST_DOUBLED if is_crossed else count)
    return _rounded_up(count) if _shares_narrowly(rows, responses) else count


def _shares_narrowly(rows: int, responses: int) -> bool:
    is_quick = rows <= _MOST_PADDED_ROWS and rows * responses <= _MOST_PADDED_ENTRIES
    return is_quick and unless_forced(Sharing.PADDED) is Sharing.PADDED


def _rounded_up(size: int, least: int = 0, doubled: int = 0) -> int:
    """To a power of two up to `doubled`. Else by a quarter at most, and past 1024 an eighth."""
    power = 1 << max(size - 1, 0).bit_length()
    step = power if size <= doubled else max(power // 16, min(power // 8, 128), 1)
    return max(-(-size // step) * step, least)


def pads_sparse_rows(n: int, longest: int, entries: int) -> bool:
    """Padded rows are unrolled over the longest one, and work on their padding too."""
    return 0 < longest <= _LONGEST_PADDED_ROW and longest * n <= _MOST_PADDING * entries
