"""The prediction service: predictors, the wire protocol, the live optimum and shadow policies."""
