"""Reading CasADi expressions: as scalar operations, as rows of limits, and as a discrete map."""
