"""Predictors of when a key will next be requested."""
