"""Each tag against its peers as they used to agree: the witness of slow drift."""
