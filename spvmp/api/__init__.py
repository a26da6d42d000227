"""What users call: the entrance, which checks every argument, and the objects that it returns."""
