"""The description of a queueing system and of the question asked of it."""
