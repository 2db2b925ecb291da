"""The asyncio service: MQTT link, embedded broker, metrics and HTTP."""
