"""Built-in models, written with the public API."""
