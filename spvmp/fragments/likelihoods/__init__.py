"""The likelihood fragments that need passes over the rows."""
