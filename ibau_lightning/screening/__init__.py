"""Finds the images that carry a trigger in a set that nobody trusts."""
