"""Keeping a model's templates up to date along a signal that they were not learnt from.

They move with the tissue, and a live stream adds templates for new cells. Every change comes at a *tick*, a fixed
number of samples after the last, so that the spikes do not depend on how the signal is cut into blocks.
"""
