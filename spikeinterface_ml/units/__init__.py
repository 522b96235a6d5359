"""The template engine of PseudoSorter and RT-Sort. Private. docs/matching.md explains the method.

`learning` turns a method's first guesses of units into a `Bank` of templates, and `matching` finds a bank's spikes
in a signal. Both work on the whitened signal, in which noise has a variance of 1: a template's energy, the sum of
its squared samples, is the square of its signal-to-noise ratio.

SpikeInterface's matching engines work on finished chunks with fixed templates. This one decides each spike within
a fixed look-ahead, gives the same result however the signal is cut, and lets templates follow drift.

Each number that decides a result stands at the top of the file that uses it. None is from the three papers.
"Derived" ones follow from a formula. "Tuned" ones were set by trial, on simulated recordings and on real waveforms
in simulated noise, with a look at the real recordings of docs/benchmarks.md; no search shows them to be the best.
"""
