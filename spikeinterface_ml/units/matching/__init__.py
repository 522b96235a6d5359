"""Explaining a whitened signal as a sum of templates. `Matcher` is the way in, and `pursuit.py` lists the steps."""
