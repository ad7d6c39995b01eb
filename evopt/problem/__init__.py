"""What is asked: sessions, slots, costs and terms, as validated data."""
