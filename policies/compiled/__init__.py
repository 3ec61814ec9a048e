"""Compiled twins of the capacity loop and of the policies that run for every access.

Each follows its Python twin step for step, and takes its constants from it. The twin has the
reasons, so read that first. `policies/kernels.py` says whether these are in use.
"""
