"""What a filter remembers: its window of recent events, and the blocks behind that. It may import `spec`."""
