"""Finding and removing what is not neural. docs/cleaning.md explains it.

`cleaner.py` lists the steps, which are the same for every signal. `survey.py` finds out beforehand what they must do
in a recording, and `live.py` as a stream arrives.

Sizes are in units of a channel's noise. "Tuned" numbers were set by trial, on simulated artefacts and with a look at
the real recordings of docs/benchmarks.md.
"""
