"""One module for each kind of term, and the bases and codings that they share."""
