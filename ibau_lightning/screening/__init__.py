"""Finds the images that carry a trigger in a set that nobody trusts."""

# Fewer images cannot show what is usual, so they are taken as clean.
FEWEST_IMAGES = 100
