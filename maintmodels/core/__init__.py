"""What all kinds of model share: results, policies, simulation, validation and the timer."""
