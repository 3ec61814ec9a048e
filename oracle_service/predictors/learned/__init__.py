"""A predictor that learns online, from nothing: its features, its samples and its model."""
