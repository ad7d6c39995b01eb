"""Scheduling and pricing of electric-vehicle charging."""
