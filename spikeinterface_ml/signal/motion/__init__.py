"""The tissue's motion along a probe. docs/drift.md explains the method.

`locate` gives each clear peak a place, `register` finds the shifts that keep the pattern of those places steady, and
`field` holds the result. `estimate` runs them.
"""
