"""What both schemes share: their interface, readings, findings and the verdict."""
