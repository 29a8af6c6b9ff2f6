"""Rows that a run keeps as Parquet: its history and its log."""
