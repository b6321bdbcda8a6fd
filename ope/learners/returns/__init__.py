"""Draw whole returns in a fitted model, with the noise that their mean does not need."""
