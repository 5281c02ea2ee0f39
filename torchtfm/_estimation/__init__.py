"""What all fits share: options, preparation, iteration and packaging."""
