"""Bounds on what a spec or an event may ask of the engine."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """`work` bounds the integrator for one event, in units of roughly one multiplication."""

    states: int = 64
    sensors: int = 32
    components: int = 64
    expression_length: int = 2000
    expression_depth: int = 50
    work: int = 400_000_000


DEFAULT_LIMITS = Limits()
# What was once accepted must open again, even if a limit has been lowered since.
NO_LIMITS = Limits(*[2**62] * 6)
