"""What a file or a pickle holds of each kind of model."""
