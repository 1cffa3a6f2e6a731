"""Gives the application's state to the members that lack it: the layer `state-transfer`.

`primary` picks the donor and the moment. The donor's application returns its snapshot, which is
usually its live data, so nothing more is delivered there until all of it has been encoded. That is
done a piece at a time and at most `buffer` ahead of the slowest receiver: a small snapshot frees
the application at once, and a large one takes little extra memory. Receivers decode the chunks as
they come.

Chunks go by unicast, within a window that grows only while it adds no delay, so they starve no
heartbeat. A transfer ends with its view, and the next view begins another, with whichever donor is
left.
"""
