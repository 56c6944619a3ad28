"""Pictures as arrays: colour, what a viewer sees, the frame, and adding a change."""
