"""The family that takes events in: reading them, admitting them, and keeping each filter's row."""
