"""Ways to publish results besides plain MQTT."""
