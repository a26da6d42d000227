"""Factor-graph nodes, and one module for each fragment: its messages and its term of the lower bound."""
