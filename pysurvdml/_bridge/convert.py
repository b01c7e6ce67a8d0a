"""Explicit conversions of plain values, which no converter that a user has activated can alter.

`to_r` and `from_r` need R running, and its lock held. Only `session.py` calls them.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

NA_INTEGER = np.iinfo(np.int32).min


def is_r_object(value: object) -> bool:
    """Whether rpy2 holds this value in R, found without importing rpy2."""
    return hasattr(value, "__sexp__")


def as_vector(value: Any) -> np.ndarray | list[str] | None:
    """A plain value as an R vector holds it: texts, or an array of bool, int32 or float64.

    Scalars, arrays, and lists of one kind of scalar are vectors. For other lists this is None.
    """
    if isinstance(value, str | int | float | np.generic):
        value = [value]
    if isinstance(value, np.ndarray):
        return _in_r_type(value) if value.dtype.kind in "biuf" else as_vector(value.tolist())
    if not isinstance(value, list | tuple | range):
        raise TypeError(f"a value of type {type(value).__name__} cannot be passed to R")
    if value and all(isinstance(item, str) for item in value):
        return [str(item).replace("\0", "\ufffd") for item in value]
    if value and all(isinstance(item, int | float | np.number | np.bool_) for item in value):
        return _in_r_type(np.array(value))
    return None


def _in_r_type(array: np.ndarray) -> np.ndarray:
    if array.dtype in (np.bool_, np.int32):  # In int32, the lowest value stands for NA.
        return array
    fits = array.dtype.kind in "iu" and bool((np.abs(array.astype(float)) < 2**31).all())
    return array.astype(np.int32 if fits else np.float64)


def to_r(value: Any) -> Any:
    """What `as_vector` takes becomes a vector. Mappings and other lists become lists."""
    from rpy2 import rinterface

    if value is None:
        return rinterface.NULL
    if is_r_object(value):
        return value
    if hasattr(value, "as_r"):
        return value.as_r()
    if isinstance(value, Mapping):
        result = rinterface.ListSexpVector([to_r(item) for item in value.values()])
        result.do_slot_assign("names", rinterface.StrSexpVector([str(key) for key in value]))
        return result
    vector = as_vector(value)
    if vector is None:
        return rinterface.ListSexpVector([to_r(item) for item in value])
    return rinterface.StrSexpVector(vector) if isinstance(vector, list) else _array_to_r(vector)


def _array_to_r(array: np.ndarray) -> Any:
    from rpy2 import rinterface

    flat = array.ravel(order="F")
    vector: Any = rinterface.IntSexpVector if flat.dtype == np.int32 else rinterface.FloatSexpVector
    if flat.dtype.kind == "b":
        vector, flat = rinterface.BoolSexpVector, flat.astype(np.int32)
    result = vector.from_memoryview(flat.data) if flat.size else vector([])
    if array.ndim > 1:
        result.do_slot_assign("dim", rinterface.IntSexpVector(array.shape))
    return result


def from_r(value: Any, hold: Callable[[Any], Any]) -> Any:
    """Numbers become arrays, text a list, and a list a dict if named. `hold` gets opaque values."""
    from rpy2.rinterface import RTYPES

    kind = value.typeof
    if kind == RTYPES.NILSXP:
        return None
    if kind == RTYPES.STRSXP:
        return list(value)
    attributes = tuple(value.list_attrs())
    if kind == RTYPES.VECSXP:
        if "class" in attributes and value.do_slot("class")[0] == "opaque":
            return hold(value[0])
        items = [from_r(item, hold) for item in value]
        named = "names" in attributes
        return dict(zip(value.do_slot("names"), items, strict=True)) if named else items
    dtype = {RTYPES.REALSXP: np.float64, RTYPES.INTSXP: np.int32, RTYPES.LGLSXP: np.bool_}[kind]
    if not len(value):
        return np.empty(0, dtype)
    return np.array(value.memoryview(), dtype=dtype)
