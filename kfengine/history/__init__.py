"""Questions about the past: replay, smoothing and health. It may import `state` and `spec`."""
