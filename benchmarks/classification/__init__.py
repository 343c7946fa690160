"""Train the fault classifier, and score it."""
