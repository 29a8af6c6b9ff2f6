"""Pure functions of arrays that the data layer and the models share."""
