"""Functions, arrays and classifiers as policies, alone or one per factor."""
