"""Users' times: their order, their spacing, and those that follow them."""
