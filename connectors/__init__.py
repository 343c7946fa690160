"""Wires and files: OPC UA, Modbus, MQTT, the outbox, Sparkplug and historian exports."""
