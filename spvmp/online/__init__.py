"""The same fit when the rows come in batches."""
