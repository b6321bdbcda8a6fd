"""The log table: one row per step, the same in a DataFrame and in every kind of file."""
