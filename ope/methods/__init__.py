"""The families of estimators that `evaluate` runs: each names its members and finds them."""
