"""The innermost loops of neighbour searches, prices and triangular solves, as LLVM vector code.

The compiler's own vectorization keeps the running sums in memory, and is five times slower.
These intrinsics use vectors of `LANES` numbers, which LLVM splits into whatever registers the
processor has. A *lane* is one position in such a vector.

Only kernels can call an intrinsic. Each is defined by a function that receives numba's typing
context and the *types* of the arguments, and returns a signature and a code generator. Its
docstring describes the call as a kernel sees it. No intrinsic checks the bounds of an array.

Several intrinsics return a bit mask of lanes, over which a kernel iterates like this:

    while mask:
        lane = lowest_bit(mask)
        mask &= mask - 1
"""

from typing import Any

from llvmlite import ir

from .compiling import intrinsic

LANES = 32  # also the number of points in a leaf of the k-d tree, and of leaves in a branch
SORTED_LANES = 8  # the number of int64 entries that `insert_sorted` moves at once
_CACHE_LINE_BYTES = 64

_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_SINGLES = ir.VectorType(ir.FloatType(), LANES)
_ZEROS = _DOUBLES([0.0] * LANES)


def _array(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
    """Return numba's view of an array argument, with its `data`, `shape` and `strides`."""
    return context.make_array(numba_type)(context, builder, value)


def _vector_pointer(builder: Any, array: Any, index: Any) -> Any:
    """Return a pointer to element `index · LANES` of a float64 array, typed as a vector."""
    return builder.gep(builder.bitcast(array.data, _DOUBLES.as_pointer()), [index])


def _load_vector(builder: Any, array: Any, index: Any) -> Any:
    return builder.load(_vector_pointer(builder, array, index), align=8)


def _broadcast(builder: Any, value: Any) -> Any:
    """Return a vector that has a floating-point value in every lane."""
    zeros = ir.VectorType(value.type, LANES)([0.0] * LANES)
    in_first_lane = builder.insert_element(zeros, value, _INT32(0))
    return builder.shuffle_vector(in_first_lane, zeros, ir.VectorType(_INT32, LANES)([0] * LANES))


def _load_broadcast(builder: Any, array: Any, index: Any) -> Any:
    """Return a vector that has one element of an array, by its flat index, in every lane."""
    return _broadcast(builder, builder.load(builder.gep(array.data, [index])))


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _bit_mask(builder: Any, conditions: Any) -> Any:
    """Return a vector of booleans as an int64 with one bit for each lane."""
    return builder.zext(builder.bitcast(conditions, ir.IntType(LANES)), _INT64)


def _emit_squared_distances(
    builder: Any, points: Any, row: Any, groups: Any, group: Any, boxes: bool
) -> Any:
    """Emit the loop over the axes for `_distance_test`, and return the vector of its sums."""
    from numba.core import cgutils

    width = builder.extract_value(points.shape, 1)
    vectors_per_axis = _INT64(2 if boxes else 1)
    total = cgutils.alloca_once_value(builder, _ZEROS)
    with cgutils.for_range(builder, width) as axis:
        x = _load_broadcast(builder, points, builder.add(builder.mul(row, width), axis.index))
        group_axis = builder.add(builder.mul(group, width), axis.index)
        vector_index = builder.mul(group_axis, vectors_per_axis)
        gap = builder.fsub(_load_vector(builder, groups, vector_index), x)
        if boxes:  # the gap is max(low − x, x − high, 0)
            high = _load_vector(builder, groups, builder.add(vector_index, _INT64(1)))
            gap = _maximum(builder, gap, builder.fsub(x, high))
            gap = _maximum(builder, gap, _ZEROS)
        square = builder.fmul(gap, gap, flags=["contract"])
        builder.store(builder.fadd(builder.load(total), square, flags=["contract"]), total)
    return builder.load(total)


def _distance_test(boxes: bool) -> Any:
    """Return an intrinsic that compares one point with a group of `LANES` points or boxes.

    A kernel calls it as `test(points, row, groups, radius, group, squared)`. It writes the squared
    distances from `points[row]` to the members of `groups[group]` into `squared`, and returns the
    bit mask of those that are strictly below the radius.

    For points, `groups[group, axis]` holds the coordinates of `LANES` points on that axis. For
    boxes, it holds their `LANES` lower bounds, followed by their upper bounds. `radius` is the
    squared radius: either one number, or an array with one for each lane of each group.
    """

    def typer(
        _: Any, points: Any, row: Any, groups: Any, radius: Any, group: Any, squared: Any
    ) -> Any:
        from numba import types

        return types.int64(points, types.int64, groups, radius, types.int64, squared), generate

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        points_type, _, groups_type, radius_type, _, squared_type = signature.args
        points, row, groups, radius, group, squared = arguments
        points = _array(context, builder, points_type, points)
        groups = _array(context, builder, groups_type, groups)
        squared = _array(context, builder, squared_type, squared)

        distances = _emit_squared_distances(builder, points, row, groups, group, boxes)
        builder.store(distances, _vector_pointer(builder, squared, _INT64(0)), align=8)

        if radius.type == ir.DoubleType():
            radii = _broadcast(builder, radius)
        else:
            radii = _load_vector(builder, _array(context, builder, radius_type, radius), group)
        return _bit_mask(builder, builder.fcmp_ordered("<", distances, radii))

    return intrinsic(typer)


near_points = _distance_test(boxes=False)
near_boxes = _distance_test(boxes=True)


def _emit_metric(builder: Any, squared: Any, takes_root: Any, coefficients: Any) -> Any:
    """Emit the evaluation of a `DistanceSeries` by Horner's rule, and return the distances."""
    from numba.core import cgutils

    total = cgutils.alloca_once_value(builder, _load_broadcast(builder, coefficients, _INT64(0)))
    count = builder.extract_value(coefficients.shape, 0)
    with cgutils.for_range(builder, count, start=_INT64(1)) as term:
        product = builder.fmul(builder.load(total), squared, flags=["contract"])
        coefficient = _load_broadcast(builder, coefficients, term.index)
        builder.store(builder.fadd(product, coefficient, flags=["contract"]), total)

    factor = cgutils.alloca_once_value(builder, squared)
    with builder.if_then(takes_root):
        function_type = ir.FunctionType(_DOUBLES, [_DOUBLES])
        name = f"llvm.sqrt.v{LANES}f64"
        square_root = cgutils.get_or_insert_function(builder.module, function_type, name)
        builder.store(builder.call(square_root, [squared]), factor)
    return builder.fmul(builder.load(factor), builder.load(total))


def _sum_savings(
    _: Any,
    groups: Any,
    group: Any,
    clients: Any,
    terms: Any,
    listed: Any,
    takes_root: Any,
    coefficients: Any,
    out: Any,
) -> Any:
    """Sum what each of the `LANES` points of `groups[group]` saves the `listed` clients.

    Client r lies at `clients[r]`, and `terms[r]` has its weight u and two thresholds. Its distance
    d from a point follows from `takes_root` and `coefficients`, as in a `DistanceSeries`. `out` has
    the shape (3, LANES), and gets for each point:

    - Σ u·max(0, first threshold − d),
    - Σ u·max(0, second threshold − d),
    - the closest client that is nearer than its second threshold, or −1.

    The sums follow the order of `listed`, so a client that adds 0 may be listed or not.
    """
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.core import cgutils

        def array(position: int) -> Any:
            return _array(context, builder, signature.args[position], arguments[position])

        groups, clients, terms, listed, coefficients, out = map(array, (0, 2, 3, 4, 6, 7))
        group = arguments[1]
        takes_root = arguments[5]

        first_sum = cgutils.alloca_once_value(builder, _ZEROS)
        second_sum = cgutils.alloca_once_value(builder, _ZEROS)
        closest = cgutils.alloca_once_value(builder, _DOUBLES([-1.0] * LANES))
        least_distance = cgutils.alloca_once_value(builder, _DOUBLES([float("inf")] * LANES))

        def add_saving(total: Any, weight: Any, threshold: Any, distance: Any) -> None:
            saving = _maximum(builder, builder.fsub(threshold, distance), _ZEROS)
            builder.store(builder.fadd(builder.load(total), builder.fmul(weight, saving)), total)

        with cgutils.for_range(builder, builder.extract_value(listed.shape, 0)) as position:
            client = builder.load(builder.gep(listed.data, [position.index]))
            squared = _emit_squared_distances(builder, clients, client, groups, group, boxes=False)
            distance = _emit_metric(builder, squared, takes_root, coefficients)
            first_term = builder.mul(client, _INT64(3))
            weight, first_threshold, second_threshold = (
                _load_broadcast(builder, terms, builder.add(first_term, _INT64(offset)))
                for offset in range(3)
            )
            add_saving(first_sum, weight, first_threshold, distance)
            add_saving(second_sum, weight, second_threshold, distance)

            is_closest = builder.and_(
                builder.fcmp_ordered("<", distance, builder.load(least_distance)),
                builder.fcmp_ordered("<", distance, second_threshold),
            )
            number = _broadcast(builder, builder.sitofp(client, ir.DoubleType()))
            for variable, value in (closest, number), (least_distance, distance):
                builder.store(builder.select(is_closest, value, builder.load(variable)), variable)

        for index, result in enumerate((first_sum, second_sum, closest)):
            destination = _vector_pointer(builder, out, _INT64(index))
            builder.store(builder.load(result), destination, align=8)
        return context.get_dummy_value()

    arrays = groups, clients, terms, listed, coefficients, out
    if any(array.layout != "C" for array in arrays) or listed.dtype != types.int64:
        return None  # numba reports this as a typing error
    arguments = groups, types.int64, clients, terms, listed, types.boolean, coefficients, out
    return types.none(*arguments), generate


sum_savings: Any = intrinsic(_sum_savings)


def _lanes_above(
    _: Any, values: Any, start: Any, offsets: Any, offsets_start: Any, threshold: Any
) -> Any:
    """Return the bit mask of the lanes that pass this test, which is done in float32:

    values[start + lane] − offsets[offsets_start + lane] ≥ threshold
    """
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def load(array_type: Any, array: Any, index: Any) -> Any:
            pointer = builder.gep(_array(context, builder, array_type, array).data, [index])
            return builder.load(builder.bitcast(pointer, _SINGLES.as_pointer()), align=4)

        values_type, _, offsets_type, _, _ = signature.args
        values, start, offsets, offsets_start, threshold = arguments
        differences = builder.fsub(
            load(values_type, values, start), load(offsets_type, offsets, offsets_start)
        )
        passes = builder.fcmp_ordered(">=", differences, _broadcast(builder, threshold))
        return _bit_mask(builder, passes)

    return types.int64(values, types.int64, offsets, types.int64, types.float32), generate


lanes_above: Any = intrinsic(_lanes_above)


def _lowest_bit(_: Any, mask: Any) -> Any:
    """Return the position of the lowest set bit of a mask. The result is undefined for 0."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero_is_undefined = ir.IntType(1)(1)
        return builder.cttz(arguments[0], zero_is_undefined)

    return types.int64(types.int64), generate


lowest_bit: Any = intrinsic(_lowest_bit)


def _substitute(_: Any, factor_row: Any, solved: Any, i: Any) -> Any:
    """Do step i of forward substitution, in place, for `LANES` right-hand sides at once.

    `factor_row` is row i of a lower triangular matrix, and `solved` has the shape (n, LANES). Both
    must be C-contiguous. In each lane,

        solved[i] = (solved[i] − Σ factor_row[j]·solved[j] over j < i) / factor_row[i].
    """
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.core import cgutils

        row_type, solved_type, _ = signature.args
        factor_row, solved, i = arguments
        factor_row = _array(context, builder, row_type, factor_row)
        solved = _array(context, builder, solved_type, solved)

        result = _vector_pointer(builder, solved, i)
        total = cgutils.alloca_once_value(builder, builder.load(result, align=8))
        with cgutils.for_range(builder, i) as j:
            weight = _load_broadcast(builder, factor_row, j.index)
            solved_j = _load_vector(builder, solved, j.index)
            term = builder.fmul(weight, solved_j, flags=["contract"])
            builder.store(builder.fsub(builder.load(total), term, flags=["contract"]), total)

        diagonal = _load_broadcast(builder, factor_row, i)
        builder.store(builder.fdiv(builder.load(total), diagonal), result, align=8)
        return context.get_dummy_value()

    if factor_row.layout != "C" or solved.layout != "C":
        return None  # numba reports this as a typing error
    return types.none(factor_row, solved, types.int64), generate


substitute: Any = intrinsic(_substitute)


def _to_float64(_: Any, value: Any) -> Any:
    """Convert a float to float64.

    numba has no float16 type, so a uint16 is read as the bits of a float16, which must be finite.
    """
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if value != types.uint16:
            return context.cast(builder, arguments[0], value, types.float64)

        # Move the sign, the exponent and the mantissa to their places in a float32.
        shifted = builder.shl(builder.sext(arguments[0], _INT32), _INT32(13))
        bits = builder.and_(shifted, _INT32(0x8FFF_E000 - 2**32))
        double = builder.fpext(builder.bitcast(bits, ir.FloatType()), ir.DoubleType())
        # The exponent's bias is 127 in float32 and 15 in float16.
        return builder.fmul(double, double.type(2.0 ** (127 - 15)))

    return types.float64(value), generate


to_float64: Any = intrinsic(_to_float64)


def _prefetch(_: Any, matrix: Any, row: Any) -> Any:
    """Start loading a row of a C-contiguous matrix into the processor's cache."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.core import cgutils

        array_value, row = arguments
        array = _array(context, builder, matrix, array_value)
        row_bytes = builder.extract_value(array.strides, 0)
        byte_pointer = ir.IntType(8).as_pointer()
        data = builder.bitcast(array.data, byte_pointer)
        start = builder.gep(data, [builder.mul(row_bytes, row)])

        function_type = ir.FunctionType(ir.VoidType(), [byte_pointer, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        hints = [_INT32(0), _INT32(3), _INT32(1)]  # for reading, into all levels, as data
        cache_lines = _INT64(0), row_bytes, _INT64(_CACHE_LINE_BYTES)
        with cgutils.for_range_slice(builder, *cache_lines) as (offset, _):
            builder.call(function, [builder.gep(start, [offset]), *hints])
        return context.get_dummy_value()

    return types.none(matrix, types.int64), generate


prefetch: Any = intrinsic(_prefetch)


def _insert_sorted(_: Any, lists: Any, row: Any, entry: Any) -> Any:
    """Insert an entry into the descending int64 list `lists[row]`, and drop its largest entry.

    Nothing changes if the entry is in the list already. A row of `lists` holds a multiple of
    `SORTED_LANES` entries, and then a sentinel that is less than any new entry.
    """
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.core import cgutils

        array_value, row, entry = arguments
        array = _array(context, builder, lists, array_value)
        length = builder.extract_value(array.shape, 1)
        list_start = builder.gep(array.data, [builder.mul(length, row)])
        positions = _INT64(0), builder.sub(length, _INT64(1)), _INT64(SORTED_LANES)

        vector = ir.VectorType(_INT64, SORTED_LANES)
        zeros = vector(None)
        in_first_lane = builder.insert_element(zeros, entry, _INT32(0))
        all_from_first_lane = ir.VectorType(_INT32, SORTED_LANES)(None)
        new = builder.shuffle_vector(in_first_lane, zeros, all_from_first_lane)

        def pointer(position: Any) -> Any:
            return builder.bitcast(builder.gep(list_start, [position]), vector.as_pointer())

        # Look for the entry. A lane of `matches` becomes −1 (all bits set) on a match.
        matches = cgutils.alloca_once_value(builder, zeros)
        with cgutils.for_range_slice(builder, *positions) as (position, _):
            is_equal = builder.icmp_signed("==", builder.load(pointer(position), align=8), new)
            any_equal = builder.or_(builder.load(matches), builder.sext(is_equal, vector))
            builder.store(any_equal, matches)
        has_match = builder.icmp_signed("<", builder.load(matches), zeros)
        match_bits = builder.bitcast(has_match, ir.IntType(SORTED_LANES))
        is_absent = builder.icmp_unsigned("==", match_bits, match_bits.type(0))

        # list[i] = max(min(list[i], entry), list[i + 1]) shifts the larger entries to the left.
        with (
            builder.if_then(is_absent),
            cgutils.for_range_slice(builder, *positions) as (position, _),
        ):
            current = builder.load(pointer(position), align=8)
            following = builder.load(pointer(builder.add(position, _INT64(1))), align=8)
            lesser = builder.select(builder.icmp_signed("<", current, new), current, new)
            updated = builder.select(builder.icmp_signed(">", lesser, following), lesser, following)
            builder.store(updated, pointer(position), align=8)
        return context.get_dummy_value()

    return types.none(lists, types.int64, types.int64), generate


insert_sorted: Any = intrinsic(_insert_sorted)
