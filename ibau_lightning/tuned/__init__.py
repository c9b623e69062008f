"""The fast twin of a network: rewrites, kernels and precision."""
