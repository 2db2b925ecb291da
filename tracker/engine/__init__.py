"""Streams, batches, ordering and outliers. It knows no socket, clock, file or metric."""
