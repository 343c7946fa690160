"""A read-only OPC UA server for the validated values."""
