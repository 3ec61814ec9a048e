"""The marking policies of the paper, and the baselines that it compares them with."""
