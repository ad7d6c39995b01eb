"""From written times to moments in a zone."""
