"""A tall matrix of few distinct values, held as small tables and each row's place in them.

Ten factors make some forty indicator columns, but only three such tables. Products with the matrix
then read three numbers for each row.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.stable_ids import stable_id

Selection = slice | Ints | Mask


@stable_id("Block")
@dataclass(frozen=True)
class Block:
    """Some columns: `table[codes]`, or the table itself if there are no codes."""

    columns: Ints
    table: Floats
    codes: Ints | None = None

    def on_every_row(self, values: Floats) -> Floats:
        """From one value, or row of values, for each row of the table to one for each row."""
        return values if self.codes is None else values.take(self.codes, axis=0)

    def totals(self, weights: Floats) -> Floats:
        if self.codes is None:
            return weights @ self.table
        return np.bincount(self.codes, weights, len(self.table)) @ self.table

    def cross(self, other: "Block", weights: Floats) -> Floats:
        """sum(weights * these columns * the other block's)."""
        shape = len(self.table), len(other.table)
        if self.codes is None or other.codes is None or shape[0] * shape[1] > len(weights):
            narrow, wide = sorted((self, other), key=lambda block: len(block.columns))
            cross = np.array(
                [wide.totals(weights * narrow.on_every_row(x)) for x in narrow.table.T]
            )
            return cross if narrow is self else cross.T
        pairs = np.bincount(self.codes * shape[1] + other.codes, weights, shape[0] * shape[1])
        return self.table.T @ pairs.reshape(shape) @ other.table

    def on_rows(self, rows: Selection) -> Self:
        if self.codes is None:
            return replace(self, table=self.table[rows])
        return replace(self, codes=self.codes[rows])


@stable_id("CodedMatrix")
@dataclass(frozen=True)
class CodedMatrix:
    """At least one block, and each column in exactly one. `np.asarray` writes the matrix out."""

    blocks: tuple[Block, ...]

    __array_ufunc__ = None  # So that `weights @ matrix` comes here.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), sum(len(block.columns) for block in self.blocks)

    def __len__(self) -> int:
        first = self.blocks[0]
        return len(first.table if first.codes is None else first.codes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        matrix = np.empty(self.shape, dtype, order="F")
        for block in self.blocks:
            for column, values in zip(block.columns, block.table.T, strict=True):
                matrix[:, column] = block.on_every_row(values)
        return matrix

    def __getitem__(self, rows: Selection) -> "CodedMatrix":
        return CodedMatrix(tuple(block.on_rows(rows) for block in self.blocks))

    def __matmul__(self, right: Floats) -> Floats:
        product = np.zeros((len(self), *right.shape[1:]))
        for block in self.blocks:
            product += block.on_every_row(block.table @ right[block.columns])
        return product

    def __rmatmul__(self, left: Floats) -> Floats:
        product = np.empty((*left.shape[:-1], self.shape[1]))
        for totals, weights in zip(np.atleast_2d(product), np.atleast_2d(left), strict=True):
            for block in self.blocks:
                totals[block.columns] = block.totals(weights)
        return product

    def gram(self, weights: Floats) -> Floats:
        """sum(weights * x x')."""
        gram = np.empty((self.shape[1],) * 2)
        for first, second in combinations_with_replacement(self.blocks, 2):
            cross = first.cross(second, weights)
            gram[np.ix_(first.columns, second.columns)] = cross
            gram[np.ix_(second.columns, first.columns)] = cross.T
        return gram


Matrix = Floats | CodedMatrix


def with_columns(x: Matrix, keep: Mask) -> Matrix:
    """x[:, keep]."""
    if not isinstance(x, CodedMatrix):
        return np.asfortranarray(x[:, keep])
    position = np.cumsum(keep) - 1
    blocks = [
        Block(position[block.columns[kept]], block.table[:, kept], block.codes)
        for block in x.blocks
        if (kept := keep[block.columns]).any()
    ]
    return CodedMatrix(tuple(blocks)) if blocks else np.empty((len(x), 0))


def with_first_row(row: Floats, x: Matrix) -> Matrix:
    """The row, above those of x."""
    if not isinstance(x, CodedMatrix):
        return np.vstack([row, x])
    blocks = []
    for block in x.blocks:
        codes = None if block.codes is None else np.append(0, block.codes + 1)
        blocks.append(Block(block.columns, np.vstack([row[block.columns], block.table]), codes))
    return CodedMatrix(tuple(blocks))
