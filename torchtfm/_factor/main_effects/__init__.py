"""A level and an effect for each row at every time, beside a factor model of the rest."""
