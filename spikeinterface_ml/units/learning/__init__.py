"""From a method's first guesses of units to a bank of templates. `learn.py` lists the steps."""
