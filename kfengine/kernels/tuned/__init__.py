"""The family for the self-tuning model. docs/maths.md explains its parts."""
