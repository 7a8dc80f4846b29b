"""From steps to coefficients to a running chain, and the analysis of filters."""
