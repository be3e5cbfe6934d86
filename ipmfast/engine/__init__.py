"""The routes that iterate a discretised model, and the choice among them."""
