"""The runtime on real sockets and clocks, built on Twisted."""
