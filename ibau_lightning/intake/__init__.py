"""A user's model, data and arguments, resolved and checked before long work."""
