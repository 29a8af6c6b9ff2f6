"""Forecasting in covariance space (Divilkovskiy, Strijov and Yakovlev), and the way back."""
