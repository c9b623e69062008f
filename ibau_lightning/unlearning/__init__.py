"""The default method, without Lightning: the bank of δ, the loss, augmentations and the budget."""
