"""Fitting, sorting and updating: the steps in order, which the three methods share."""
