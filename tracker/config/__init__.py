"""TOML to typed settings and models, with errors that name the file, the key and the remedy."""
