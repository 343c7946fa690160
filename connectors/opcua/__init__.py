"""Reading an OPC UA server."""
