"""A coded matrix behaves as the matrix that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pysurvdml._base.coded import Block, CodedMatrix, with_columns, with_first_row
from pysurvdml._base.linear import Basis

ROWS = 400


@pytest.fixture(params=[0.0, 2020.0], ids=["near zero", "far from zero"])
def pair(request):
    """Two small tables, one too long for a table of pairs, and plain numbers, in mixed order."""
    rng = np.random.default_rng(1)
    dense, blocks = np.empty((ROWS, 9)), []
    for columns, cells in [([4, 0], 3), ([1, 7, 5], 6), ([8, 3], 150), ([2, 6], None)]:
        table = request.param + rng.normal(size=(cells or ROWS, len(columns)))
        codes = rng.integers(cells, size=ROWS) if cells else None
        dense[:, columns] = table[codes] if cells else table
        blocks.append(Block(np.array(columns), table, codes))
    return CodedMatrix(tuple(blocks)), dense


def test_rows_and_columns_are_taken_as_from_an_array(pair):
    coded, dense = pair
    for rows in (slice(None), slice(3, None, 7), dense[:, 0] > dense[0, 0], np.array([5, 5, 1])):
        assert_array_equal(np.asarray(coded[rows]), dense[rows])
    for keep in (np.arange(9) % 2 == 1, np.arange(9) == 6, np.zeros(9, dtype=bool)):
        assert_array_equal(np.asarray(with_columns(coded, keep)), dense[:, keep])
    row = np.arange(9.0)
    assert_array_equal(np.asarray(with_first_row(row, coded)), np.vstack([row, dense]))


@pytest.mark.parametrize("leading", [(), (3,)])
def test_a_basis_gives_the_plain_products(pair, leading):
    coded, dense = pair
    rng, basis = np.random.default_rng(2), Basis.of(dense)
    columns = np.column_stack([np.ones(ROWS), (dense - dense.mean(0)) / np.ptp(dense, axis=0)])
    weights, coefficients = rng.normal(size=(*leading, ROWS)), rng.normal(size=(*leading, 10))
    signed = rng.normal(size=ROWS)
    for x in (coded, dense):
        assert_allclose(basis.totals(x, weights), weights @ columns, atol=1e-9)
        assert_allclose(basis.combine(x, coefficients), coefficients @ columns.T, atol=1e-9)
        assert_allclose(basis.gram(x, signed), (columns.T * signed) @ columns, atol=1e-9)
