"""What a pass is asked for, and what it adds up."""
