"""The interacting multiple-model filter. The linear family steps each mode, in a cursor of its own."""
