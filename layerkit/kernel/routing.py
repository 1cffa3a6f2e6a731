"""The two directions in which events travel, and the value by which a handler stops one."""

from __future__ import annotations

import enum
from typing import Final

DOWN: Final = 0
UP: Final = 1


class Stop(enum.Enum):
    """The type of `STOP` and `SPLIT`."""

    STOP = "STOP"
    SPLIT = "SPLIT"


#: Returned by a handler whose event goes no further.
STOP: Final = Stop.STOP
#: Returned by a handler of batches, to have the rows of this one go to the handler of messages.
SPLIT: Final = Stop.SPLIT
