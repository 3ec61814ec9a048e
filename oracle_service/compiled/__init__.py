"""Compiled twins of what the oracle runs for every access: the optimum, the bound and `learned`.

The Python twins have the reasons, so read them first. `policies/kernels.py` says whether these are
in use.
"""
