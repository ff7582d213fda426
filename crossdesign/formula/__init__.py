"""From a formula and visits to labelled matrices, contrasts and estimability."""
