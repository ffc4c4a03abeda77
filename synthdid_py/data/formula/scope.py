"""The names of the user's own program, which a formula may use."""

from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.errors import caller

MODULES = {"np": np, "pd": pd}  # a formula may use them without an import


def user_names() -> dict[str, Any]:
    """Return the variables and functions that are visible where the package was called."""
    frame = caller()[0]
    return {**frame.f_globals, **frame.f_locals}


def is_user_function(value: object) -> bool:
    """Say whether a name of the user's takes the place of the formula's function of that name.

    A notebook's stray ``C = 3`` does not, and neither does our estimator `factor`.
    """
    package = str(getattr(value, "__module__", "")).partition(".")[0]
    return callable(value) and package not in ("synthdid_py", "formulaic")
