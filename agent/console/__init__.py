"""The operator's side of `tagwarden alarms`: a client of the broker, like any other."""
