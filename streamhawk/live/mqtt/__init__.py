"""The MQTT protocol, for the source, the output and the sender that speak it."""
