"""Reading a store, as blocks of whole columns."""
