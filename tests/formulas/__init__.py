"""A sweep of formulas against R, which needs no compiled fit. `test_formula_sweep.py` runs it."""
