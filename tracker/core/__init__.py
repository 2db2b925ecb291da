"""What every model family builds on: the model interface, checks and numerical routines."""
