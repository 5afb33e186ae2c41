"""The ways to name a dtype."""

from typing import Any

from ke.errors import Refused
from ke.language.arrays import Array, Kind, settle
from ke.language.objects import DataType, Native

NUMPY_NAMES = {Kind.FLOAT: "float64 double", Kind.INT: "int64 int_ intp", Kind.BOOL: "bool_ bool"}


def kind_of(dtype: Any, default: Kind = Kind.FLOAT) -> Kind:
    dtype = settle(dtype)
    if dtype is None:
        return default
    if isinstance(dtype, DataType):
        return dtype.kind
    name = dtype.name.removeprefix("numpy.") if isinstance(dtype, Native) else dtype
    for kind, names in NUMPY_NAMES.items():
        if isinstance(name, str) and name in (kind.name.lower(), *names.split()):
            return kind
    raise Refused("the supported dtypes are float64, int64 and bool")


def dtype_of(array: Array) -> DataType:
    if array.kind == Kind.NUMBER:
        raise Refused("this array holds integers on some data and floats on other: give it dtype=float")
    return DataType(array.kind)
