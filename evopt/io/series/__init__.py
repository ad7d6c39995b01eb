"""From a table to a regular series of power or prices."""
