"""The adapter from an OpenDSS circuit to a network of conductors."""
