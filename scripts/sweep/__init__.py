"""A sweep for silent wrong numbers: random worlds with no effect, and random public calls on them."""
