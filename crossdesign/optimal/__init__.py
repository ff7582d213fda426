"""Information, certificates and search."""
