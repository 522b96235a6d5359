"""Finding and removing what is not neural. docs/cleaning.md explains the rules.

Offline, `survey.py` reads a recording once and makes a `Plan`, which every later read applies. Live, `causal.py`
applies the same rules as the signal arrives.

Sizes are in units of a channel's noise. "Tuned" numbers were set by trial, on simulated artefacts and with a look at
the real recordings of docs/benchmarks.md.
"""
