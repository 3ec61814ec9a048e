"""Policies that ask no oracle."""
