"""`tagwarden init`: from a server or a tag list to a first config."""
