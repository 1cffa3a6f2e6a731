"""The shipped layers, one folder for each family. Nothing here does I/O.

Each family lists its layers in `LAYERS`, as `{name: "module:Class"}`, so that a layer is only
imported when a stack uses it. What families share is in `common`.
"""
