"""What all penalties share."""
