"""The online head behind the forecasts of another tool."""
