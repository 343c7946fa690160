"""MQTT: the link to a broker, and a broker of our own for the demo."""
