"""Timetables, from the user's rows to the bounds on each entry that both routes keep."""
