"""Messages, as natural parameters that add, and the posteriors that their sums define."""
