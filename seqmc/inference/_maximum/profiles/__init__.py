"""Profile likelihoods: the maximum over the other parameters, with one quantity held."""
