"""Sources of events besides requests: MQTT, and the demo. They may import `api` and `sessions`."""
