"""Array types, and checks that turn users' numbers into them."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evopt.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = "float | Sequence[float] | NDArray[Any] | pd.Series"


def as_floats(values: Any, name: str) -> Floats:
    """A private float copy of a number or of a flat sequence. Missing values become NaN."""
    try:
        if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M", "c"):
            raise TypeError(f"their type is {values.dtype}")
        if isinstance(values, pd.Series):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers ({error})") from None
    if array.ndim > 1:
        raise InputError(f"{name} must be a number or a flat sequence, not of shape {array.shape}")
    return array


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite number that is not negative, and not zero either if `positive`."""
    array = as_floats(value, name)
    if array.ndim or not math.isfinite(array) or array < 0 or (positive and array == 0):
        wanted = "above 0" if positive else "of 0 or more"
        raise InputError(f"{name} must be one finite number {wanted}, not {value!r}")
    return float(array)


def check_numbers(frozen: Any, *names: str, positive: bool = False) -> None:
    """Check fields of a frozen dataclass by `as_number`. One that only reads as a number, such as text, becomes one."""
    for name in names:
        number = as_number(getattr(frozen, name), name, positive=positive)
        if not isinstance(getattr(frozen, name), Real):
            object.__setattr__(frozen, name, number)
