"""`fit_formula`: tables in and out, on the host. Every fit and test is made by the layers below.

Only `api.py`, `result.py` and `record.py` can be imported without pandas and formulaic.
"""
