"""Where sessions are kept: one interface, over memory, SQLite or NATS."""
