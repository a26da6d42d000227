"""Read the caller's frame into a few plain types, and summarise its columns."""
