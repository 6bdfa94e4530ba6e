"""Components, the access graph and amounts that vary by period."""
