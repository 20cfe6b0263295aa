"""The filter that moves its particles by Metropolis-Hastings."""
