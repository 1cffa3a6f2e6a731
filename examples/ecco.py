"""Stands in for the layer of Appia's ecco demo, so that its stack files run as they are:

layerkit run ecco1.xml --layer net.sf.appia.test.xml.ecco.EccoLayer=examples/ecco.py:Ecco
"""

import attrs

from layerkit import ChannelInit, Context, Layer, events, up


@attrs.define
class Ecco(Layer):
    """Listens on one port, and keeps a link to one peer. Lines typed early wait for the link."""

    provides = (events.Listen, events.Connect)
    needs = ("unicast",)

    localport: int
    remotehost: str = "localhost"
    remoteport: int | None = None

    @up(ChannelInit)
    def start(self, event: ChannelInit, ctx: Context):
        ctx.down(events.Listen(self.localport))
        if self.remoteport is not None:
            host = f"[{self.remotehost}]" if ":" in self.remotehost else self.remotehost
            ctx.down(events.Connect(f"{host}:{self.remoteport}"))
