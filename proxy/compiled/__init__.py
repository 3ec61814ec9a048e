"""The compiled twin of the head scanner. `policies/kernels.py` says whether it is in use."""
