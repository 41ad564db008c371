"""Any model as P(n | s, θ), with the priors and constraints of its nuisance parameters θ."""
