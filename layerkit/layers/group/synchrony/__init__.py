"""Agreed views and reliable multicast: the layer `group`.

**Who can hear whom** (`connectivity`). Every node sends heartbeats to every other, with a `Row`
that says whom it hears. Silence, or a failure detector's `Suspect`, is only evidence: nobody is
excluded on one member's word. Members of groups that began apart do not count as hearing each
other, and a node that knows of no group keeps track of who might know of one (`founding`).

**Who should be together** (`choice`). From the rows each node works out the best set of nodes,
itself among them, that all hear each other: one that keeps a primary's voters together, then the
largest, and then the one nearest to a present view. It announces that as its *desire*. All nodes
rank sets alike, so the best set's members come to desire the same, and the others make do with the
rest. A node that still hears somebody outside its desire waits a little before it agrees, since
others may be about to notice what it has.

**Changing the view** (`change`). One procedure serves joins, leaves, crashes and merges. Once the
members of a desire agree, the one with the lowest address runs a ballot:

    Prepare  -->   each member stops sending and delivering
             <--   Promise: its view, and how much of each sender's stream it holds
    Cut      -->   only if some lack what others from the same view hold: they fetch it
             <--   Flushed
    Install  -->   each delivers up to the cut of its old view, and begins the new one

A ballot that stalls is repeated, or overtaken by a higher one. Nothing is delivered between a
promise and an install, so an abandoned ballot leaves nothing to undo.

**Multicast** (`streams`). A sender numbers its batches within the view, and sends each to every
member. Members acknowledge what they have *delivered*. So one window gives repair, says what is
stable and can be forgotten, and slows a sender to the pace of the slowest application. While
delivery is held for a slow application or a full layer, control events are still delivered.
"""
