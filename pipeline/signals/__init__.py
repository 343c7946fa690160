"""Each tag in the form in which it can be judged."""
