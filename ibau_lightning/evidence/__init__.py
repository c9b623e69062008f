"""The evidence of a backdoor, from trigger inversion and from screening, and the verdict on it."""
