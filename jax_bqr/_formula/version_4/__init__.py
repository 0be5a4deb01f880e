"""How fits stored in format 4 were coded, so that they keep their columns and their predictions.

That format holds the formula and the used rows, and Formulaic evaluates the one on the other. New
fits never come here.
"""
