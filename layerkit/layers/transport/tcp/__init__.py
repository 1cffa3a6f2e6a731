"""Reliable links over TCP, which all of a node's channels share.

A node has one `Port`: a listening socket and a table of links. A `Link` stands for one peer. It
outlives any one `Connection`, because it redials with back-off when that breaks.

Channels are multiplexed on a link as HTTP/2's streams are. Each channel has a `ChannelEndpoint`
on the port, and a `Substream` in every link that it uses. A substream has its own window, and
frames are acknowledged only once their events have been passed up. So a slow application stalls
its own channel and no other, and a sender knows which messages a broken link may have lost.

The handshake, on substream 0:

    dialler                         listener
      Hello(wanted=address)  -->
                             <--    Welcome            the link is up
                             <--    Identity           that name is an alias: say Hello again
                             <--    SimultaneousOpen   both dialled; the other connection stays
      Offer(channel)        <-->    Offer(channel)     for each channel that both ends have

Modules import in one direction: layer, port, connection, link, substream, receiver, records.
"""
