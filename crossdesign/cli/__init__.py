"""The crossdesign command."""
