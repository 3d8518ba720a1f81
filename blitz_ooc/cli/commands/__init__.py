"""What each command does with its settings: a call of the API, and the printing of its result."""
