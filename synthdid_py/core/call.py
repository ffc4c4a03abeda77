"""The call that made a result, kept so that an appendix can print it and run it again."""

import pickle
import weakref
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from synthdid_py.data.sources import lazy_frame

# A result must not keep the user's frame alive. But a frame that was made within the call, as in
# `spt(formula, data[data.year > 1990])`, would be gone at once. So the last few small ones stay.
_RECENT: deque[Any] = deque(maxlen=4)
SMALL = 5_000_000  # values in a frame

Source = Path | weakref.ref | None


@dataclass(frozen=True, eq=False)
class Call:
    """A function with the arguments that it was given. Its pickle holds no data.

    `options` is None if they could not be pickled.
    """

    function: Callable
    formula: str
    options: Mapping[str, Any] | None
    source: Source = None

    def on(self, data: Any) -> "Call":
        """Remember a file by its name, and a frame for as long as it exists."""
        if isinstance(data, str | PathLike):
            return replace(self, source=Path(data).expanduser().absolute())
        if not hasattr(type(data), "shape") or lazy_frame(data) is not None:  # it may be too large
            return self
        is_new = not any(frame is data for frame in list(_RECENT))
        if is_new and data.shape[0] * data.shape[1] <= SMALL:
            _RECENT.append(data)
        return replace(self, source=weakref.ref(data))

    def data(self) -> Any:
        """Return the frame or the path, or None if it is gone."""
        if isinstance(self.source, Path):
            return self.source if self.source.exists() else None
        return None if self.source is None else self.source()

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            pickle.dumps(self.options)
        except (pickle.PicklingError, AttributeError, TypeError):  # a learner of the user's own
            return Call, (self.function, self.formula, None)
        return Call, (self.function, self.formula, self.options)
