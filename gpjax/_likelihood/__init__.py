"""Count probabilities P(n | s): the priors, the paper's recursion, and tables of both."""
