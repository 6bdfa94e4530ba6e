"""The inspection model in its fully observed form, and as a POMDP."""
