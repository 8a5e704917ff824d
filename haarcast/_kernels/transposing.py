"""Moving entries between the rows of a table and lanes, by shuffles in registers.

A table has a row for each node, and the algebra wants a node in each lane, so every batch is
transposed on its way in and out. A plain loop would move one number at a time. The IR here reads
four entries of each row at once and leaves LLVM to pick the CPU's shuffles. Its Python loops run
at compile time, so the machine code has neither loops over lanes nor branches.

`table` is (nodes, width), `rows` is (LANES,) and `lanes` is (width or more, LANES), all C-ordered.
Shapes and rows are not checked. A negative row marks an idle lane.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from haarcast._kernels.compiling import subkernel
from haarcast._kernels.lanes import LANES, ROWS, address_of, require
from haarcast.arrays import Floats, Ints

_INDICES = types.int64[::1]


def _signature(table: Any, rows: Any, lanes: Any) -> Any:
    for given, wanted in ((table, ROWS), (rows, _INDICES), (lanes, ROWS)):
        require(given, wanted)
    return types.void(ROWS, _INDICES, types.intp, ROWS)


def _in_table(context: Any, builder: Any, args: Any, width: int) -> Iterator[Any]:
    """For each lane, the address of `width` entries of its row.

    An idle lane gets spare zeros on the stack, since choosing an address needs no branch.
    """
    block, entry = ir.VectorType(ir.DoubleType(), width), args[2]
    table = context.make_array(ROWS)(context, builder, args[0])
    rows = context.make_array(_INDICES)(context, builder, args[1]).data
    stride, spare = (
        builder.extract_value(table.shape, 1),
        cgutils.alloca_once_value(builder, block(None)),
    )
    for lane in range(LANES):
        row = builder.load(builder.gep(rows, [entry.type(lane)]))
        start = builder.gep(table.data, [builder.add(builder.mul(row, stride), entry)])
        absent = builder.icmp_signed("<", row, row.type(0))
        yield builder.select(absent, spare, builder.bitcast(start, block.as_pointer()))


def _in_lanes(context: Any, builder: Any, args: Any, width: int) -> Iterator[Any]:
    """The addresses of the same entries on the other side, a vector for each."""
    for i in range(width):
        yield address_of(context, builder, args[3], builder.add(args[2], args[2].type(i)))


def _pick(builder: Any, first: Any, second: Any, positions: Iterable[int]) -> Any:
    mask = list(positions)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(mask))(mask))


def _transposed(builder: Any, addresses: Iterable[Any]) -> list[Any]:
    """Load m vectors of n numbers, and give n vectors of m.

    A shuffle takes two vectors of one length. So they are joined in pairs, for which m must be a
    power of two, and each result takes every nth number of the whole.
    """
    parts = [builder.load(address, align=8) for address in addresses]
    width = parts[0].type.count
    while len(parts) > 1:
        both = range(2 * parts[0].type.count)
        parts = [_pick(builder, parts[i], parts[i + 1], both) for i in range(0, len(parts), 2)]
    return [
        _pick(builder, parts[0], parts[0], range(i, parts[0].type.count, width))
        for i in range(width)
    ]


def _movers(width: int) -> tuple[Any, Any]:
    """Intrinsics that gather and scatter `width` entries. IR fixes a vector's length."""

    def emit_gather(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = _transposed(builder, _in_table(context, builder, args, width))
        for value, address in zip(values, _in_lanes(context, builder, args, width), strict=True):
            builder.store(value, address, align=8)

    def emit_scatter(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = _transposed(builder, _in_lanes(context, builder, args, width))
        # Each sum is stored before the next is loaded, so lanes that share a row all count.
        for value, address in zip(values, _in_table(context, builder, args, width), strict=True):
            builder.store(builder.fadd(builder.load(address, align=8), value), address, align=8)

    def gather_some(typing: Any, table: Any, rows: Any, entry: Any, lanes: Any) -> Any:
        return _signature(table, rows, lanes), emit_gather

    def scatter_some(typing: Any, table: Any, rows: Any, entry: Any, lanes: Any) -> Any:
        return _signature(table, rows, lanes), emit_scatter

    return intrinsic(gather_some), intrinsic(scatter_some)


_gather_one, _scatter_one = _movers(1)
_gather_four, _scatter_four = _movers(4)


@subkernel
def gather(table: Floats, rows: Ints, lanes: Floats) -> None:
    """`lanes[:width] = table[rows].T`, with zeros in idle lanes."""
    width = table.shape[1]
    for entry in range(0, width - 3, 4):
        _gather_four(table, rows, entry, lanes)
    for entry in range(width & ~3, width):
        _gather_one(table, rows, entry, lanes)


@subkernel
def scatter(lanes: Floats, rows: Ints, table: Floats) -> None:
    """`np.add.at(table, rows, lanes[:width].T)`, leaving out idle lanes."""
    width = table.shape[1]
    for entry in range(0, width - 3, 4):
        _scatter_four(table, rows, entry, lanes)
    for entry in range(width & ~3, width):
        _scatter_one(table, rows, entry, lanes)
