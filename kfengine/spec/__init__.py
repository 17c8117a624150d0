"""From the JSON that describes a filter to the arrays that run it."""
