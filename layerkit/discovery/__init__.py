"""Finds a channel's contacts from what `join=` names: addresses, folders, port ranges, functions.

`entries` reads the argument, and `contacts` keeps each channel's list up to date. A source is asked
for as long as a channel uses it. A node's channels share one folder or function, so that its cost
does not grow with them.
"""
