"""Layouts and small helpers that are compiled into every family. An edit here recompiles them all."""
