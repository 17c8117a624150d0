"""The family for giving up what a filter knew: a start that was wrong, or a span that cannot be crossed."""
