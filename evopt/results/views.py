"""Whether what a schedule shows is still what was computed."""

from typing import Any

import numpy as np
import pandas as pd


def change(shown: Any, computed: Any) -> float:
    """The largest difference relative to the largest number; infinite if shape, labels or anything else differ."""
    if isinstance(computed, pd.DataFrame):
        if (
            not isinstance(shown, pd.DataFrame)
            or not shown.columns.is_unique
            or not computed.columns.isin(shown.columns).all()
        ):
            return np.inf
        return max((change(shown[name], computed[name]) for name in computed), default=0.0)
    if isinstance(computed, pd.Series):
        if not isinstance(shown, pd.Series) or not shown.index.equals(computed.index):
            return np.inf
        if computed.dtype.kind != "f" or shown.dtype.kind not in "fi":
            return 0.0 if shown.equals(computed) else np.inf
        return _relative(shown.to_numpy(dtype=float), computed.to_numpy())
    if hasattr(computed, "nnz"):
        if type(shown) is not type(computed) or shown.shape != computed.shape:
            return np.inf
        difference = np.nan_to_num((shown - computed).data, nan=np.inf)
        return float(np.abs(difference).max(initial=0.0) / (np.abs(computed.data).max(initial=0.0) or 1.0))
    return _relative(np.array([shown], dtype=float), np.array([computed])) if isinstance(shown, int | float) else np.inf


def _relative(shown: Any, computed: Any) -> float:
    differ = (shown != computed) & ~(np.isnan(shown) & np.isnan(computed))
    size = np.abs(computed[np.isfinite(computed)]).max(initial=0.0) or 1.0
    return float(
        np.nan_to_num(np.abs(shown[differ] - computed[differ]), nan=np.inf, posinf=np.inf).max(initial=0.0) / size
    )
