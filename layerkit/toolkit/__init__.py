"""Small mechanisms that most protocols need. The shipped layers use these same classes."""

from layerkit.kernel.errors import describe_error
from layerkit.wire.batches import encode_rows, pass_up_all, pass_up_encoded

from .backoff import Backoff
from .bounded import BoundedMap
from .duplicates import DuplicateFilter, Versions, new_incarnation
from .gatherer import Gatherer
from .history import History
from .payloads import checked, pack, payload_size, unpack
from .ranges import Ranges
from .timers import Alarm, every_staggered
from .watermark import Watermark

__all__ = [
    "Alarm",
    "Backoff",
    "BoundedMap",
    "DuplicateFilter",
    "Gatherer",
    "History",
    "Ranges",
    "Versions",
    "Watermark",
    "checked",
    "describe_error",
    "encode_rows",
    "every_staggered",
    "new_incarnation",
    "pack",
    "pass_up_all",
    "pass_up_encoded",
    "payload_size",
    "unpack",
]
