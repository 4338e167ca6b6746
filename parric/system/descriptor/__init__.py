"""Systems with a singular E: their finite part, and the polynomial that the rest adds to G."""
