"""The effects of covariates and of the calendar: a regression that is pooled along the modes."""
