"""The parts of a method that reads its data in passes."""
