"""Methods for outage plans: dates and scopes that are fixed in advance."""
