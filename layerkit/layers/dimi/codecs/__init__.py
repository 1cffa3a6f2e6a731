"""Compresses messages hop by hop. DIMI calls a compressor a filter.

`compressors` has the filters themselves. `layer` agrees on one with each peer, applies it, and
recovers when the two ends fall out of step.
"""
