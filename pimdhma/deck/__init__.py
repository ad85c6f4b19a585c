"""Reading and validating decks."""
