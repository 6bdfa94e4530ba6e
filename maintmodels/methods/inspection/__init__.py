"""Methods for the inspection model: on its observed form, or on its POMDP."""
