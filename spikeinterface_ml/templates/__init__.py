"""Whitened templates: refining first guesses of units, and matching them with overlaps resolved.

SpikeInterface's matching engines work on finished chunks with fixed templates. This one decides each spike within
a fixed look-ahead, gives the same result however the signal is cut, and lets templates follow drift.
"""
