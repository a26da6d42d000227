"""What a fit knows, behind one protocol."""
