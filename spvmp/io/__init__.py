"""The saved format: its archive, its schema and the migrations from older versions."""
