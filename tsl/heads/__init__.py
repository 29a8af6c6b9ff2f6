"""Models of a backbone's errors beside the paper's, and the class that they and a user's extend."""
