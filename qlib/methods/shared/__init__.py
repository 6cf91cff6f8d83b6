"""What methods share: a model's equation, and the way from its solution to a law."""
