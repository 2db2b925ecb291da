"""Saved state, in SQLite. docs/state.md gives the format and the promise that it keeps."""
