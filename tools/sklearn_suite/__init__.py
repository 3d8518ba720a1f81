"""Runs scikit-learn's own tests on the estimators of `blitz_ooc.sklearn`."""
