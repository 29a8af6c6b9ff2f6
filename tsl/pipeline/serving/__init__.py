"""What a fitted pipeline does: update, predict, explain and total."""
