"""The two shares of zeros at which a series is treated differently."""

# From here on they are the series' own way: no closure, and no reason to call a lump wild.
COMMON_ZEROS = 0.25
# From here on the median is zero, so the mean is forecast. This is what "rare demand" means.
RARE_DEMAND = 0.5
