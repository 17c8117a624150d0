"""The family for the backward pass."""
