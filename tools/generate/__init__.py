"""Writes what follows from the declarations: the stub, and some tables of the manual."""
