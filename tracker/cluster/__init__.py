"""Many workers on NATS JetStream, which holds their log, their state and their leases."""
