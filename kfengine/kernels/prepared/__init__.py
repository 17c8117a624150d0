"""The family for ranges, velocities and bounds, which work on a reading or on a report."""
