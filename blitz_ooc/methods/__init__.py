"""The methods of fitting. Each is a generator of states, and declares what it supports."""
