"""The family for specs with expressions: their values and slopes, and the unscented transform."""
