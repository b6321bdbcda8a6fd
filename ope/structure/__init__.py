"""What depends on what in a log: the tests, and the search for parents that uses them."""
