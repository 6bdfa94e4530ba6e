"""Policies for the inspection model, and their simulator."""
