"""Payloads, timestamps and log files in; estimates and events out."""
