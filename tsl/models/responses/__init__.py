"""How causes act over time. What is found is taken out of a series before any model sees it."""
