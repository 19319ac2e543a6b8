"""A small function that uses each vector operation, to find out early whether they all work."""

import numpy as np

from r2bo._engine.backends.numba.simd import (
    LANES,
    count_bits,
    exceeding_bits,
    gather,
    gather_rows,
    greater_bits,
    load,
    load_one,
    maximum,
    minimum,
    multiply_add,
    power,
    rough_root,
    splat,
    sqrt,
    store,
    total,
    trailing_zeros,
    where_greater,
)
from r2bo._support.compiling import Array1, Codes3, Indices1, compiled

_WIDTH = 3  # of the rows that are gathered: a pair of entries, and a single one


@compiled()
def _probe(values: Array1, order: Indices1, codes: Codes3, out: Array1, columns: Array1) -> None:
    x = load(values, 0)
    y = gather(values, 0, order, 0)
    first = multiply_add(sqrt(x), power(y, splat(2.0)), load_one(values, 1))
    second = (minimum(x, y) - rough_root(x, 1)) / maximum(x, y)
    store(out, 0, where_greater(x, y, first, second * x + y))
    bits = exceeding_bits(codes[0, 0], codes, 64, 64, 1)
    out[LANES] = total(x)
    out[LANES + 1] = greater_bits(x, y)
    out[LANES + 2] = count_bits(bits)
    out[LANES + 3] = trailing_zeros(bits)
    gather_rows(values, 0, order, 0, _WIDTH, columns)


def check_vector_code() -> None:
    """Raise unless the compiled operations give what NumPy does."""
    values = np.arange(1.0, LANES * _WIDTH + 1) ** 2
    x = values[:LANES]
    order = np.arange(LANES, dtype=np.intp)[::-1].copy()
    y = x[order]
    codes = np.zeros((1, 2, 64), np.int16)
    codes[0, 1, [5, 9, 40]] = -1  # the three that a code of zero exceeds
    first = np.sqrt(x) * y**2 + x[1]
    second = (np.minimum(x, y) - np.sqrt(x)) / np.maximum(x, y)
    vector = np.where(x > y, first, second * x + y)
    expected = np.array([*vector, x.sum(), (x > y) @ 2 ** np.arange(LANES), 3, 5])
    found = np.empty(len(expected))
    columns = np.empty(len(values))
    _probe(values, order, codes, found, columns)
    is_transposed = np.array_equal(columns, values.reshape(LANES, _WIDTH)[order].T.ravel())
    if not (is_transposed and np.allclose(found, expected, rtol=1e-12, atol=0)):
        raise ArithmeticError("a test of the vector operations gave wrong values")
