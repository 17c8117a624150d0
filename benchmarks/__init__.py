"""Speed against other filters, measured side by side. Run `python -m benchmarks`."""
