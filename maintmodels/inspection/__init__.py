"""When to look for hidden cracks."""
