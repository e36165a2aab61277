"""What a shield keeps of each attack that it has learned, and what it learns them against."""
