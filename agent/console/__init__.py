"""The operator's side of `tagwarden alarms` and `worklist`: a client of the broker."""
