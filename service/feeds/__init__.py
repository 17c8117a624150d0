"""Sources of events that are not requests: an MQTT broker, and the demo. They may import `api` and `sessions`."""
