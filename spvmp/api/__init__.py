"""What users call: functions that check every argument, and the objects that they return."""
