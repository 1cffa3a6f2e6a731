"""Small mechanisms that most protocols need. The shipped layers use these same classes."""

from .backoff import Backoff
from .bounded import BoundedMap
from .duplicates import DuplicateFilter
from .history import History
from .ranges import Ranges
from .timers import Alarm
from .watermark import Watermark

__all__ = ["Alarm", "Backoff", "BoundedMap", "DuplicateFilter", "History", "Ranges", "Watermark"]
