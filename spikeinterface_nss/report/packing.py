"""Numbers in a form that is small in a page, and that ``unpack`` in browser/plot.js reads."""

import base64
import json
import math
from typing import Any

import numpy as np


def packed(values: Any, bits: int = 8) -> dict[str, Any]:
    """In 2 ** ``bits`` even steps from the lowest value to the highest."""
    values = np.nan_to_num(np.asarray(values, np.float64), posinf=0, neginf=0)
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    step = (high - low) / (2**bits - 1) or 1.0
    codes = np.rint((values - low) / step).astype(f"<u{bits // 8}").tobytes()
    return {"shape": values.shape, "low": low, "step": step, "bits": bits, "codes": base64.b64encode(codes).decode()}


def figure(value: Any) -> float | None:
    """JSON has no NaN."""
    return float(f"{value:.5g}") if math.isfinite(value) else None


def as_json(content: Any) -> str:
    """It can stand inside a script element, whatever text it holds."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
