"""MQTT: the listener and the embedded broker."""
