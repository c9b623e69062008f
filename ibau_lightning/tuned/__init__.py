"""The fast path: a fused copy of the network, its kernels, precision and memory."""
