"""The exact methods' policies for a replacement model, and the states that they are asked about."""
