"""What a user reads: results, the report and TensorBoard's closing entries."""
