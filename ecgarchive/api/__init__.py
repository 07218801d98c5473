"""The REST interface. Views parse, call one use case in `archive`, and render."""
