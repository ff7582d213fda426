"""Schedules, day types, and a trial's visits as a long table and as a Dataset."""
