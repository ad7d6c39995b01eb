"""Run times on real calendars: weeks to years of real sessions, on bills with demand charges."""
