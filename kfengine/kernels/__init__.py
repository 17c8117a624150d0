"""Compiled arithmetic. The letters follow the notation table in docs/maths.md."""
