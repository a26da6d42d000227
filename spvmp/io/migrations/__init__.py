"""Each older version of the saved format, turned into the next."""
