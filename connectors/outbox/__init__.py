"""Store and forward: messages wait on disk until the broker has accepted them."""
