"""What is minimised: losses, penalties and the duality gap."""
