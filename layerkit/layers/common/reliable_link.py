"""The parameters that `tcp` and `fifo` have in common, since either can stand for the other."""

import attrs

from layerkit.kernel import Duration, Layer, Size, param


@attrs.define
class ReliableLink(Layer):
    window: Size = param(
        2**20, "unacknowledged bytes for one peer at which the sender is blocked", least=1024
    )
    max_buffer: Size = param(
        64 * 2**20, "the most bytes queued for one peer if layers above ignore `Blocked`", least=1
    )
    timeout: Duration = param(
        20.0, "silence from a peer after which its link is dropped", least=0.1
    )
    patience: Duration = param(
        10.0,
        "how long messages wait for a peer to accept the channel; then they are given up",
        least=0.01,
    )
    idle_timeout: Duration = param(0.0, "close a link unused for so long; 0 keeps it", least=0)
    max_links: int = param(4096, "the most peers that may be linked at one time", least=1)
