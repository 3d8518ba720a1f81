"""In-memory solvers. Nothing here sees a disk."""
