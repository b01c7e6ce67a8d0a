"""A model matrix of categories and plain numbers, made without writing out its indicators.

Rows with the same levels have the same columns. So the terms are gathered into blocks, one example
of each combination of a block's levels is encoded, and every row keeps its combination's number.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints
from pysurvdml._base.coded import Block, CodedMatrix
from pysurvdml._columns.columns import Column
from pysurvdml._preparation.model_matrix import ModelMatrix, Variables

Term = tuple[str, ...]
_MOST_COMBINATIONS = 300  # In a block that several terms share. A Gram matrix needs their square.


def coded_matrix(variables: Variables, plain: set[str]) -> tuple[ModelMatrix, list[Term]]:
    """The matrix, and each column's term.

    The variables in `plain` are numbers that form a term alone. The others have few values.
    """
    codes = {key: _codes(values) for key, values in variables.values.items() if key not in plain}
    sizes = {key: int(one.max()) + 1 for key, one in codes.items()}
    term_blocks = _packed([term for term in variables.products if plain.isdisjoint(term)], sizes)
    combinations, examples = [], []
    for keys in map(_keys, term_blocks):
        combination, found = pd.factorize(
            np.ravel_multi_index([codes[key] for key in keys], [sizes[key] for key in keys])
        )
        example = np.empty(len(found), dtype=np.intp)
        example[combination] = np.arange(variables.rows)
        combinations.append(combination)
        examples.append(example)
    chosen = np.unique(np.concatenate([[0], *examples]))
    small, used = variables.encode(chosen)
    owners = [next(term for term in variables.products if keys <= set(term)) for keys in used]

    blocks = []
    for block_terms, combination, example in zip(term_blocks, combinations, examples, strict=True):
        own = np.flatnonzero([term in block_terms for term in owners])
        if len(own):  # A factor with one level has no column.
            table = np.asarray(small.values)[np.ix_(np.searchsorted(chosen, example), own)]
            blocks.append(Block(own, table, combination))
    if numeric := {j: term[0] for j, term in enumerate(owners) if term[0] in plain}:
        table = np.array([variables.values[key] for key in numeric.values()]).T
        blocks.append(Block(np.array(list(numeric)), table))
    values = CodedMatrix(tuple(blocks)) if blocks else np.empty((variables.rows, 0))
    return ModelMatrix(values, small.names), owners


def _codes(values: Column) -> Ints:
    if isinstance(values, pd.Categorical):
        return values.codes
    if values.ndim == 1:
        return pd.factorize(values)[0]
    return pd.MultiIndex.from_arrays(list(values.T)).factorize()[0]


def _keys(terms: Iterable[Term]) -> list[str]:
    return list(dict.fromkeys(key for term in terms for key in term))


def _packed(terms: list[Term], sizes: Mapping[str, int]) -> list[list[Term]]:
    """Blocks of terms whose variables have few combinations of values between them."""

    def size(*members: Term) -> int:
        return math.prod(sizes[key] for key in _keys(members))

    term_blocks: list[list[Term]] = []
    for term in sorted(terms, key=size, reverse=True):
        for block_terms in term_blocks:
            if size(*block_terms, term) <= max(_MOST_COMBINATIONS, size(*block_terms)):
                block_terms.append(term)
                break
        else:
            term_blocks.append([term])
    return term_blocks
