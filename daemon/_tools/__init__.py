"""What the commands do with the daemon's parts, outside the service."""
