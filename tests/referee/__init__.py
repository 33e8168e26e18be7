"""Random whole analyses, and checks of their statistics that need no expected value.

The truth comes from pyhf and NumPy, and all but one call is public, so the referee can judge
earlier releases too. `python -m referee --help`, with `tests` on the path, says how to run it.
"""
