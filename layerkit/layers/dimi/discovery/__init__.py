"""Finds resources, such as the members of a channel, in nearby cells.

Each cell keeps a `directory` of what has been announced to it. `layer` renews this unit's
announcements, and floods queries from directory to neighbouring directory up to a hop limit.
"""
