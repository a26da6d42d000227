"""Questions put to a model of times to events."""
